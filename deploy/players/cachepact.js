// Tags every request of a play with its user, in hls.js and Shaka Player. See docs/how-to/players.md.
//
//   user  The id that the policy has. Leave it null for a play that did not start from a list.
//   cdn   How the URLs of your CDNs start, as a string or an array. No other host gets the id.
//   form  "query" (cachepact=USER), or "cmcd-query" or "cmcd-header" (cachepact-user="USER").

// new Hls({ xhrSetup: hlsSetup({ user, cdn }) })
export function hlsSetup(play) {
  const tag = tagger(play);
  return (xhr, url) => {
    const tagged = tag(url);
    xhr.open("GET", tagged.url, true);
    if (tagged.session) xhr.setRequestHeader("CMCD-Session", tagged.session);
  };
}

// player.getNetworkingEngine().registerRequestFilter(shakaFilter({ user, cdn }))
export function shakaFilter(play) {
  const tag = tagger(play);
  return (type, request) => {
    const tagged = request.uris.map(tag);
    request.uris = tagged.map(({ url }) => url);
    // A retry goes to the next of the URLs.
    const { session } = tagged[(request.attempt || 0) % tagged.length];
    if (session) request.headers["CMCD-Session"] = withKey(request.headers["CMCD-Session"], session);
  };
}

function tagger({ user, cdn, form = "query" }) {
  const starts = [].concat(cdn);
  if (!starts.length || !starts.every((start) => /^https?:\/\/[^/]+\//.test(start))) {
    throw new Error('cachepact: cdn must be the start of a URL, as "https://cdn.example/"');
  }
  if (!["query", "cmcd-query", "cmcd-header"].includes(form)) {
    throw new Error(`cachepact: form must be query, cmcd-query or cmcd-header, not ${form}`);
  }
  if (user === undefined) throw new Error("cachepact: user must be an id, or null for no tag");
  const id = encodeURIComponent(user);
  const key = `cachepact-user="${id}"`;
  return (given) => {
    const url = new URL(given, document.baseURI).href;
    if (user === null || !starts.some((start) => url.startsWith(start))) return { url: given };
    if (form === "cmcd-header") return { url: given, session: key };
    if (form === "query") return { url: withParameter(url, "cachepact", () => id) };
    const merged = (old) => encodeURIComponent(withKey(decodeURIComponent(old), key));
    return { url: withParameter(url, "CMCD", merged) };
  };
}

// URLSearchParams would encode the other parameters anew, which changes cache keys and signatures.
function withParameter(url, name, change) {
  const [, path, query = ""] = url.match(/^([^?#]*)(?:\?([^#]*))?/);
  const all = query ? query.split("&") : [];
  const old = all.find((part) => part.startsWith(`${name}=`)) || "";
  const others = all.filter((part) => !part.startsWith(`${name}=`));
  return `${path}?${[...others, `${name}=${change(old.slice(name.length + 1))}`].join("&")}`;
}

function withKey(keys, key) {
  if (!keys) return key;
  return keys.includes(key) ? keys : `${key},${keys}`;
}
