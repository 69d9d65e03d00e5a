# Runs the tests that the program $0 lists for these arguments, two at a time.
# Each has a process of its own: one that forks would otherwise hold open the sockets that another has just closed.
set -e
listed=$("$0" --list --format=terse "$@")
echo "$listed" | sed -n 's/: test$//p' | xargs --no-run-if-empty --max-procs=2 --max-args=1 sh -c '
    began=$(date +%s)
    if output=$("$0" --exact "$1" --color=never 2>&1); then
        echo "test $1 ... ok, in $(($(date +%s) - began)) s"
    else
        printf "%s\n" "$output"
        exit 1
    fi' "$0"
