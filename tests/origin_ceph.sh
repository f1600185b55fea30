#!/usr/bin/env bash
# Runs the tests of origins against Ceph's RADOS Gateway: one monitor, one OSD that keeps its data
# in memory, and the gateway, all on loopback and all stopped at the end.
#
#     apt-get install --no-install-recommends radosgw ceph-mon ceph-osd
#     tests/origin_ceph.sh [PYTEST_ARGUMENT...]
set -euo pipefail
cd "$(dirname "$0")/.."
python=/usr/bin/python3

for program in ceph ceph-mon ceph-osd radosgw radosgw-admin monmaptool; do
    if ! command -v "$program" >/dev/null; then
        echo "$0: $program is missing: apt-get install radosgw ceph-mon ceph-osd" >&2
        exit 1
    fi
done

dir=$(mktemp -d)
daemons=()
clean_up() {
    local status=$?
    ((${#daemons[@]} == 0)) || kill -KILL "${daemons[@]}" 2>/dev/null || true
    wait 2>/dev/null
    ((status == 0)) || tail -n 3 "$dir"/*.log >&2
    rm -rf "$dir"
}
trap clean_up EXIT

start() {
    "$@" -f >>"$dir/$1.out.log" 2>&1 &
    daemons+=($!)
}

free_port() {
    "$python" -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'
}

new_uuid() {
    cat /proc/sys/kernel/random/uuid
}

fsid=$(new_uuid) monitor="[v2:127.0.0.1:$(free_port)]" port=$(free_port)
export CEPH_CONF=$dir/ceph.conf
cat >"$CEPH_CONF" <<EOF
[global]
fsid = $fsid
mon host = $monitor
public addr = 127.0.0.1
cluster addr = 127.0.0.1
ms bind msgr1 = false
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
run dir = $dir
crash dir = $dir
log file = $dir/\$name.log
mon cluster log file = $dir/cluster.log
mon data = $dir/mon
mon data avail crit = 1
osd data = $dir/osd
osd objectstore = memstore
memstore device bytes = 8G
osd pool default size = 1
osd pool default pg num = 4
osd pool default pgp num = 4
osd crush chooseleaf type = 0
rgw data = $dir/rgw
rgw frontends = beast endpoint=127.0.0.1:$port
rgw thread pool size = 32
EOF

echo "starting $(ceph-mon --version)"
mkdir "$dir"/{mon,osd,rgw}
monmaptool --create --fsid "$fsid" --addv a "$monitor" "$dir/monmap" >/dev/null
ceph-mon --mkfs -i a --monmap "$dir/monmap"
start ceph-mon -i a
osd=$(new_uuid)
timeout 120 ceph osd new "$osd" >/dev/null
timeout 120 ceph-osd --mkfs -i 0 --osd-uuid "$osd"
start ceph-osd -i 0
key=tester secret=$(new_uuid)
timeout 240 radosgw-admin user create --uid tester --display-name tester --max-buckets 0 \
    --access-key "$key" --secret "$secret" >/dev/null
start radosgw
deadline=$((SECONDS + 90))
until (exec 3<>"/dev/tcp/127.0.0.1/$port") 2>/dev/null; do
    ((SECONDS < deadline)) || { echo "$0: the gateway did not start" >&2 && exit 1; }
    sleep 0.5
done

SACACHE_TEST_ORIGIN="http://127.0.0.1:$port $key $secret" \
    "$python" -m pytest -q -p no:cacheprovider tests/e2e/test_origin_*.py "$@"
