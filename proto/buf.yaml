version: v2
lint:
  use:
    - STANDARD
  except:
    # Both directions of the one stream carry the same Chunk.
    - RPC_REQUEST_RESPONSE_UNIQUE
    - RPC_REQUEST_STANDARD_NAME
    - RPC_RESPONSE_STANDARD_NAME
breaking:
  use:
    - FILE
