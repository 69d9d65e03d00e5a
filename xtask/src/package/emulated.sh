#!/bin/busybox sh
# The first process of the guest that tries a package. If this script fails, the kernel panics, which ends the guest.
set -e
export PATH=/usr/bin:/bin
busybox mkdir -p /proc /sys /dev /run /tmp
busybox mount -t proc proc /proc
busybox mount -t sysfs sysfs /sys
busybox mount -t devtmpfs devtmpfs /dev
for module in /modules/*; do busybox insmod "$module"; done

busybox uname -srm
status=0
portgate demo cascade || status=$?
echo "The demo's exit status is $status"
busybox poweroff -f
