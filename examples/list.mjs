// Asks `cachepact serve --policy` for a list, and prints the URL that would play each title.
//
//   node examples/list.mjs http://127.0.0.1:8470 USER TITLE...

const [service, user, ...candidates] = process.argv.slice(2);

const reply = await fetch(`${service}/v1/list`, {
  method: "POST",
  headers: { "Content-Type": "application/json" },
  body: JSON.stringify({ user, items: candidates }),
});
const { items, tag, error } = await reply.json();
if (error) throw new Error(error.message);

// In a page, give the tag to deploy/players/cachepact.js as `user`, so that segments carry it too.
const query = tag === null ? "" : `?cachepact=${encodeURIComponent(tag)}`;
for (const item of items) console.log(`/vod/${encodeURIComponent(item)}/master.m3u8${query}`);
