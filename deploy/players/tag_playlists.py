"""Write copies of an HLS title's playlists that pass the tag on to every request.

For master.m3u8 and each playlist that it names, this writes NAME.tagged.m3u8 beside it. A play from
a list opens master.tagged.m3u8?cachepact=USER, and any other play master.m3u8. They share the
segments. It needs only Python. See docs/how-to/players.md.
"""

import argparse
import re
from pathlib import Path
from urllib.parse import unquote

# Keys are left alone, as they usually come from another host.
URI = re.compile(
    r'^(#EXT-X-(?:MEDIA|I-FRAME-STREAM-INF|MAP|PART|PRELOAD-HINT):(?:.*,)?URI=")([^"]+)'
    r"|^()([^#\s].*)",
    re.MULTILINE,
)
VERSION = re.compile(r"^#EXT-X-VERSION:(\d+)\n", re.MULTILINE)
LEAST_VERSION = 11  # The first with QUERYPARAM.


def tagged_copies(master):
    """Return the text of each copy, by its path."""
    copies = {}

    def copy_of(uri):
        name, mark, query = uri.partition("?")
        if re.match(r"/|\w+:", name) or not name.endswith(".m3u8"):
            raise ValueError(f"{master} names {uri}, which is not a relative path to a .m3u8 file")
        path = master.parent / unquote(name)
        copies[path.with_suffix(".tagged.m3u8")] = _tagged(path, "IMPORT", str)
        return f"{name.removesuffix('.m3u8')}.tagged.m3u8{mark}{query}"

    names_playlists = "#EXT-X-STREAM-INF:" in master.read_text(encoding="utf-8")
    text = _tagged(master, "QUERYPARAM", copy_of if names_playlists else str)
    return copies | {master.with_suffix(".tagged.m3u8"): text}


def _tagged(path, source, rename):
    text = path.read_text(encoding="utf-8")
    if not text.startswith("#EXTM3U\n"):
        raise ValueError(f"{path} is not an HLS playlist: its first line is not #EXTM3U")
    if "{$cachepact}" in text:
        raise ValueError(f"{path} is tagged already; name the original")

    def tag(match):
        uri = rename((match[2] or match[4]).strip())
        return f"{match[1] or ''}{uri}{'&' if '?' in uri else '?'}cachepact={{$cachepact}}"

    version = max([LEAST_VERSION, *map(int, VERSION.findall(text))])
    body = URI.sub(tag, VERSION.sub("", text).removeprefix("#EXTM3U\n"))
    return f'#EXTM3U\n#EXT-X-VERSION:{version}\n#EXT-X-DEFINE:{source}="cachepact"\n{body}'


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("master", type=Path, nargs="+", help="the playlist that a player opens")
    for master in parser.parse_args().master:
        try:
            for path, text in tagged_copies(master).items():
                path.write_text(text, encoding="utf-8")
        except UnicodeError:
            parser.exit(1, f"error: {master}, or a playlist that it names, is not text in UTF-8\n")
        except (OSError, ValueError) as error:
            parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
