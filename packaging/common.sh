# What install.sh and package.sh share. Both run from the top of the source tree.

# sudo drops Go's directory from the path.
GO=${GO:-$(command -v go || echo /usr/local/go/bin/go)}
if ! command -v "$GO" >/dev/null; then
	echo "Go is not on the path; install it, or set GO to its go command" >&2
	exit 1
fi

# An untagged build sorts, for dpkg, after the last release and before the next.
describe() {
	if tag=$(git describe --tags --match 'v[0-9]*' --exact-match 2>/dev/null); then
		echo "${tag#v}" | tr - '~'
	elif commit=$(TZ=UTC git log -1 --date=format-local:%Y%m%d%H%M%S --format=%cd.%h 2>/dev/null); then
		tag=$(git describe --tags --match 'v[0-9]*' --abbrev=0 2>/dev/null || echo v0.0.0)
		echo "${tag#v}+git$commit" | tr - '~'
	else
		echo 0.0.0
	fi
}
VERSION=${VERSION:-$(describe)}

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 1' HUP INT TERM
umask 022

# build ARCH FILE makes a static binary.
build() {
	vcs=false
	if git rev-parse HEAD >/dev/null 2>&1; then vcs=auto; fi
	CGO_ENABLED=0 GOOS=linux GOARCH=$1 "$GO" build -trimpath -buildvcs=$vcs -o "$2" \
		-ldflags "-s -w -X github.com/pulseapp/pulseapp/internal/base/version.stamped=$VERSION" ./cmd/pulseapp
}

# The binary for this machine also writes the manual page and the completions.
native=$scratch/pulseapp
build "$("$GO" env GOHOSTARCH)" "$native"

# stage BINARY ROOT PREFIX ETC lays out under ROOT the files that will live in PREFIX and ETC.
stage() {
	to=$2$3
	install -D -m 0755 "$1" "$to/bin/pulseapp"

	sed "s|/usr/bin/|$3/bin/|; s|/etc/pulseapp/|$4/pulseapp/|" packaging/pulseapp.service >"$scratch/unit"
	install -D -m 0644 "$scratch/unit" "$to/lib/systemd/system/pulseapp.service"
	install -D -m 0644 packaging/sysusers.conf "$to/lib/sysusers.d/pulseapp.conf"
	install -D -m 0644 packaging/udev.rules "$to/lib/udev/rules.d/70-pulseapp.rules"
	[ -e "$2$4/pulseapp/pulseapp.toml" ] || install -D -m 0644 packaging/pulseapp.toml "$2$4/pulseapp/pulseapp.toml"

	"$native" manual >"$scratch/pulseapp.1"
	gzip -9nf "$scratch/pulseapp.1"
	install -D -m 0644 "$scratch/pulseapp.1.gz" "$to/share/man/man1/pulseapp.1.gz"
	zsh=site-functions
	if [ "$3" = /usr ]; then zsh=vendor-completions; fi
	for file in bash-completion/completions/pulseapp "zsh/$zsh/_pulseapp" fish/vendor_completions.d/pulseapp.fish; do
		"$native" completion "${file%%[-/]*}" >"$scratch/completion"
		install -D -m 0644 "$scratch/completion" "$to/share/$file"
	done

	install -D -m 0644 -t "$to/share/pulseapp" packaging/pulseapp.toml packaging/prometheus/alerts.yml packaging/grafana/dashboard.json
	install -D -m 0644 -t "$to/share/pulseapp/dropins" packaging/dropins/*.conf
	find README.md docs -type f ! -name '*.go' | while read -r file; do
		install -D -m 0644 "$file" "$to/share/doc/pulseapp/$file"
	done
}
