#!/bin/sh
# Takes a package from installation to purge, in a copy-on-write view of this machine's root.
# Usage, in mount, network and PID namespaces of its own: lifecycle.sh PACKAGE EMPTY_FOLDER
set -eu

fail() {
    echo "the package is at fault: $*" >&2
    exit 1
}

if [ "$1" != inside ]; then
    [ $$ = 1 ] || { echo "run this with: cargo xtask package --check" >&2; exit 2; }
    mount -t tmpfs tmpfs "$2"
    root=$2/root
    mkdir "$root" "$2/upper" "$2/work"
    mount -t overlay overlay -o "lowerdir=/,upperdir=$2/upper,workdir=$2/work" "$root"
    mount -t proc proc "$root/proc"
    mount -t sysfs sysfs "$root/sys"
    mount -t bpf bpf "$root/sys/fs/bpf"
    mount -t tmpfs tmpfs "$root/run"
    mount --rbind /dev "$root/dev"
    cp "$1" "$root/run/portgate.deb"
    cp "$0" "$root/run/lifecycle.sh"
    exec chroot "$root" env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin sh /run/lifecycle.sh inside
fi

config=/etc/portgate/portgate.toml
enabled=/etc/systemd/system/multi-user.target.wants/portgate.service

package() {
    dpkg --no-triggers --path-include='*' "$@" >/run/dpkg.log 2>&1 || fail "dpkg $*: $(cat /run/dpkg.log)"
}

is_attached() {
    [ -d /sys/fs/bpf/portgate ] && [ "$(cat /proc/sys/net/ipv4/conf/eth1/forwarding)" = 1 ]
}

# With the unit's capabilities, until it serves.
run_once() {
    capabilities=$(sed -n '/^CapabilityBoundingSet=/ { s/.*=//; s/ *CAP_/,+/g; p }' /lib/systemd/system/portgate.service)
    setpriv --bounding-set "-all$(echo "$capabilities" | tr A-Z a-z)" portgate run 2>/run/portgate.log &
    timeout 30 sh -c 'until portgate status >/dev/null 2>&1; do sleep 0.1; done' || fail "$(cat /run/portgate.log)"
    kill $!
    wait $!
}

# The machine may have a portgate of its own.
package --purge portgate
rm -rf /etc/portgate /var/lib/portgate
echo 0 >/proc/sys/net/ipv4/ip_forward
ip link add eth0 type veth peer name eth1

package --install /run/portgate.deb
[ -L $enabled ] || fail "the unit is not enabled"
! systemd-analyze condition "$(grep ^Condition /lib/systemd/system/portgate.service)" >/dev/null 2>&1 ||
    fail "the unit would start with no configuration"
# A key that systemd does not know draws only a warning.
complaints=$(systemd-analyze verify --man=no portgate.service portgate-guard.service 2>&1) || fail "$complaints"
! echo "$complaints" | grep portgate || fail "systemd-analyze complains"
zgrep -q doctor /usr/share/man/man1/portgate.1.gz || fail "the man page lacks a command"
offered=$(bash -c '. /usr/share/bash-completion/completions/portgate
    COMP_WORDS=(portgate doc) COMP_CWORD=1; _portgate portgate doc portgate; echo "${COMPREPLY[@]}"')
[ "$offered" = doctor ] || fail "bash completes doc to: $offered"
echo "installed: systemd-analyze accepts the unit, which waits for a configuration"

# At this level systemd-analyze prints each unit as systemd understands it, and the jobs that its start brings.
explain() {
    SYSTEMD_LOG_LEVEL=debug systemd-analyze verify --man=no "$1" 2>&1
}
explain portgate.service | grep -q 'job portgate-guard.service/start' || fail "the unit does not start its guard"
explain portgate.service | grep -q 'After: portgate-guard.service' || fail "the unit does not wait for its guard"
explain portgate-guard.service | grep -q 'Before: network-pre.target' || fail "the guard comes after the network"
echo "ordered: the guard comes before the network"

cp /usr/share/portgate/home.toml $config
run_once
package --install /run/portgate.deb
is_attached || fail "an upgrade detached the data path"
echo "upgraded: the kernel goes on forwarding"

for spoiler in "" "[unclosed"; do
    package --install /run/portgate.deb
    run_once
    echo "$spoiler" >>$config
    package --remove portgate
    [ ! -e /sys/fs/bpf/portgate ] || fail "removal left the pins"
    [ "$(cat /proc/sys/net/ipv4/conf/eth1/forwarding)" = 0 ] || fail "removal left forwarding on"
    [ -e $config ] && [ -d /var/lib/portgate ] || fail "removal lost the configuration or the store"
done
echo "removed: the data path is detached, even with a spoilt configuration"

package --purge portgate
[ ! -e /etc/portgate ] && [ ! -e /var/lib/portgate ] && [ ! -L $enabled ] || fail "purging left files"
echo "purged: nothing is left"
