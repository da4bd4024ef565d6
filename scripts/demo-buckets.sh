# shellcheck shell=bash
# Sourced by `scripts/demo buckets`: the same story with six S3 servers for disks.

: "${scratch:?}" "${mnt:?}" "${files:?}"
need curl:curl
need_from_conda minio:minio-server

unset AWS_SESSION_TOKEN
AWS_SECRET_ACCESS_KEY=$(head -c 15 /dev/urandom | base32)
export AWS_ACCESS_KEY_ID=pbfs-demo AWS_SECRET_ACCESS_KEY
servers=()
buckets=()
port=19000
trap 'pbfs unmount "$mnt" 2>/dev/null || true; kill -9 "${servers[@]}" 2>/dev/null || true; clean_up' EXIT

# Starts server number $1, empty, on a port that is free.
start_server() {
    ((++port))
    while grep -qsi ":$(printf %04x "$port") " /proc/net/tcp{,6}; do ((++port)); done
    mkdir -p "$scratch/s$port/pool"
    HOME=$scratch MINIO_ROOT_USER=$AWS_ACCESS_KEY_ID MINIO_ROOT_PASSWORD=$AWS_SECRET_ACCESS_KEY MINIO_UPDATE=off \
        MINIO_BROWSER=off minio server "$scratch/s$port" --address "127.0.0.1:$port" >"$scratch/s$port.log" 2>&1 &
    servers[$1]=$!
    buckets[$1]="s3://pool/d$1?endpoint=http://127.0.0.1:$port"
    disown
    until curl -sf --noproxy '*' "http://127.0.0.1:$port/minio/health/cluster"; do
        kill -0 "${servers[$1]}" || die "the server did not start: $(cat "$scratch/s$port.log")"
        sleep 0.2
    done
}

kill_server() {
    kill -9 "${servers[$1]}"
    unset "servers[$1]"
}

step "Start six MinIO servers, and make a 4+2 pool of their buckets. Its metadata is on this machine."
for disk in {0..5}; do start_server "$disk"; done
mkdir "$mnt" "$scratch"/m{0..2}
pbfs create --segment-size 16M --metadata="$scratch"/m{0..2} "${buckets[@]}"
pbfs mount "$mnt"

step "Copy in $files ($(du -sh "$files" | cut -f1))"
cp -a "$files/." "$mnt/files"
check_every_byte

step "Kill the servers of d1 and d4"
kill_server 1
kill_server 4
check_every_byte
pbfs status || true

step "Start two empty servers, and rebuild onto them"
for disk in 1 4; do
    start_server "$disk"
    pbfs-repair "${buckets[disk]}" || ((disk == 1))
done

step "Lose this machine and two more servers, and import the pool from the four buckets that are left"
pbfs unmount "$mnt"
rm -r "$PBFS_CONFIG" "$scratch"/m{0..2}
kill_server 0
kill_server 3
mkdir "$scratch"/m{0..2}
pbfs import --metadata="$scratch"/m{0..2} "${buckets[1]}" "${buckets[2]}" "${buckets[4]}" "${buckets[5]}"
pbfs mount "$mnt"
check_every_byte
