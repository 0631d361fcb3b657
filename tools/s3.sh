# shellcheck shell=sh
# What the scripts share that run a command beside an S3 server. All of the server's files are in a
# temporary directory, and its daemons end with the script.
[ $# -gt 0 ] || { echo "usage: $0 COMMAND..." >&2 && exit 2; }
need_packages curl python3

key=dedupfs-test-key secret=a-secret-that-must-not-get-out
directory=$(mktemp -d) daemons=
# shellcheck disable=SC2086 # a list of words
trap 'kill -KILL $daemons 2>/dev/null || :; wait; rm -rf "$directory"' EXIT
trap 'exit 130' INT TERM

free_port() {
    python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'
}
port=$(free_port)

start() {
    "$@" >>"$directory/log" 2>&1 &
    daemons="$daemons $!"
}

# Runs a step until it works, and shows the log if it never does.
step() {
    for _ in $(seq 60); do
        timeout 60 "$@" >>"$directory/log" 2>&1 && return
        sleep 1
    done
    tail -n 30 "$directory/log" >&2
    echo "the server did not start: $1 failed" >&2
    exit 1
}

# Makes the bucket as soon as the server answers, and then runs the command.
with_bucket() {
    step curl --fail --silent --show-error --noproxy '*' --request PUT --user $key:$secret \
        --aws-sigv4 aws:amz:us-east-1:s3 --header x-amz-content-sha256:UNSIGNED-PAYLOAD \
        "http://127.0.0.1:$port/dedupfs-test"
    DEDUPFS_TEST_S3=$port "$@"
}
