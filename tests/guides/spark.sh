# shellcheck shell=bash
# This needs the project's Python, so the real machine stays in view, and the home is elsewhere.
export STAGE_HOME=$OUT
cp -r /mnt/local/bin .
PATH=$PROJECT/target/spark/bin:$OUT/bin:$PATH
dedupfs mount store /mnt
seq -f '2027-01-02 02:00 INFO request %.0f was answered, and it took no longer than usual' 500000 >/mnt/app.log
follow spark.run-a-job-twice >said
dedupfs unmount /mnt
grep -E "^([3-9]) of \1 Counter\(\{b'INFO': 500000\}\)" said
grep -E "^[12] of [3-9] Counter\(\{b'INFO': 500000, b'ERROR': 1\}\)" said
