# The three processes on one Docker host. docs/how-to/deploying.md says how to prepare PARTIES.
# Each service mounts only its own folder, and each agent shares a network only with the mediator.
name: cachepact

x-process: &process
  # No `image`, so each service gets a tag of its own: parallel builds of one tag can collide.
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  # The owner of the folders, since the keys have mode 0600.
  user: ${OWNER:-10001}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Exit codes 3 (no deal) and 4 (undecided) are results, which Docker would take for failures.
  restart: "no"

services:
  mediator:
    <<: *process
    command: [cachepact-mediator, mediator.toml, --json-logs]
    networks: [cp, cdn]
    volumes:
      - ${PARTIES:?the folder that holds mediator, cp and cdn}/mediator:/party:ro
      - ${PARTIES}/mediator/results:/party/results
  cp:
    <<: *process
    command: [cachepact-cp, cp.toml, --json-logs]
    networks: [cp]
    volumes:
      - ${PARTIES}/cp:/party:ro
      - ${PARTIES}/cp/results:/party/results
  cdn:
    <<: *process
    command: [cachepact-cdn, cdn.toml, --json-logs]
    networks: [cdn]
    volumes:
      - ${PARTIES}/cdn:/party:ro
      - ${PARTIES}/cdn/results:/party/results

networks:
  cp:
    internal: true
  cdn:
    internal: true
