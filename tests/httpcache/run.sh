#!/usr/bin/env bash
# Runs the public suite http-cache-tests (Mark Nottingham, BSD-3-Clause) against the
# middleware, prints the score, and fails if a test in passing.txt no longer passes.
# With --update it rewrites passing.txt. It needs Go, Node.js and npm.
set -euo pipefail

version=0.4.5
here=$(cd "$(dirname "$0")" && pwd)
tools=$(cd "$here/../.." && pwd)/.tools/http-cache-tests-$version
suite=$tools/node_modules/http-cache-tests

if [[ $# -gt 1 || ${1:---update} != --update ]]; then
	echo "usage: $0 [--update]" >&2
	exit 2
fi
for tool in go node npm; do
	command -v "$tool" >/dev/null || { echo "$0: $tool is not installed" >&2; exit 1; }
done
if [[ ! -f $tools/installed ]]; then
	mkdir -p "$tools"
	npm install --prefix "$tools" --ignore-scripts --no-audit --no-fund --loglevel error "http-cache-tests@$version"
	touch "$tools/installed"
fi

work=$(mktemp -d)
pids=()
cleanup() {
	for pid in ${pids[@]+"${pids[@]}"}; do
		kill "$pid" 2>/dev/null || true
		wait "$pid" 2>/dev/null || true
	done
	rm -rf "$work"
}
trap cleanup EXIT
trap 'exit 130' INT TERM

# start NAME COMMAND... runs a server, and sets port to the one that it announces.
start() {
	local log=$work/$1.log
	shift
	: >"$log"
	"$@" >>"$log" 2>&1 &
	pids+=($!)
	for _ in {1..300}; do
		port=$(sed -n 's|^Listening on http://127\.0\.0\.1:\([0-9]*\)/$|\1|p' "$log")
		[[ -n $port ]] && return
		kill -0 $! 2>/dev/null || break
		sleep 0.1
	done
	echo "$0: $* did not start listening on 127.0.0.1:" >&2
	cat "$log" >&2
	exit 1
}

(cd "$here" && go build -o "$work/cache" .)
cd "$suite"
start origin env npm_config_protocol=http npm_config_port=0 npm_config_pidfile="$work/origin.pid" \
	node --require "$here/loopback.cjs" server/server.mjs
start cache "$work/cache" -origin-port "$port"

echo "Running http-cache-tests $version, which takes about half a minute."
npm_config_base=http://127.0.0.1:$port npm_config_id='' npm_package_config_id='' \
	node --no-warnings cli.mjs >"$work/results.json"
node "$here/score.mjs" "$suite" "$work/results.json" "$here/passing.txt" "$@"
