# Sets a node up, spoils that as $1 says, and tries check and then run on it. It is
# the first process of namespaces of its own, so nothing outlives it. What the two
# said is left in the directory where it starts.
set -eu
out=$PWD
mount -t tmpfs tmpfs /run
mkdir -m 777 /run/site
cd /run/site
touch pulseapp && mount --bind "$PULSEAPP" pulseapp # where any user can reach it
ip -batch - <<END
link set lo up
link add e0 up address 02:00:00:00:00:0a type veth peer name e1
link set e1 up
END
./pulseapp init --dir . --node a=02:00:00:00:00:0a --node b=02:00:00:00:00:0b --node c=02:00:00:00:00:0c --node d=02:00:00:00:00:0d >/dev/null
printf '%s\n' 'cluster = "cluster.toml"' 'key = "a.key"' 'interface = "e0"' 'clock = "software"' >node.toml
flags= as=

setting() { printf '%s\n' "$@" >>node.toml; }
without() { as="setpriv --bounding-set $1 $as"; }
as_service() {
	chown 65534 ./*.key
	as="setpriv --reuid 65534 --regid 65534 --clear-groups --inh-caps $1 --ambient-caps $1"
}
small_disk() { mkdir "$1" && mount -t tmpfs -o "$2" tmpfs "$1"; }
full_disk() { small_disk "$1" size=4k && head -c 4096 /dev/zero >"$1/filler"; }
# start LOG COMMAND... returns once the node has started or ended.
start() {
	log=$1 && shift && : >"$log"
	"$@" 2>>"$log" &
	node=$!
	while ! grep -q msg=started "$log" && kill -0 $node 2>/dev/null; do sleep 0.05; done
}
twin() { start twin.log ./pulseapp run --config node.toml "$@"; }
neighbour() {
	ip link set e1 address 02:00:00:00:00:0b
	twin --key b.key --interface e1 "$@"
}

eval "$1"
# Asking makes the kernel act on a change of carrier at once.
ip link show e1 >/dev/null
ip link show e0 >/dev/null

checked=0 ran=0
$as ./pulseapp check --config node.toml $flags >"$out/check" 2>&1 || checked=$?
start "$out/run" $as ./pulseapp run --config node.toml $flags
kill $node 2>/dev/null || true
wait $node || ran=$?
echo $checked $ran
