#!/bin/sh
# Remakes report.png, the top of the CDN's report from the tour. It needs cachepact and Chromium.
set -e
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cachepact tour --out "$scratch/tour"
# Chromium's sandbox does not start as root, and this page is our own and has no script.
chromium --headless --no-sandbox --user-data-dir="$scratch/profile" --hide-scrollbars \
    --window-size=1000,690 --force-device-scale-factor=1.5 \
    --screenshot="$(cd "$(dirname "$0")" && pwd)/report.png" "$scratch/tour/agreed/cdn/report.html"
