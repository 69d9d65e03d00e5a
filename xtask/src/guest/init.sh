#!/busybox sh
# The guest's first process. It takes the host's files for its root, read-only, and runs /job there.
set -e
for module in /modules/*; do /busybox insmod "$module"; done
/busybox mkdir /host
/busybox mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
/busybox mount -t proc proc /host/proc
/busybox mount -t sysfs sysfs /host/sys
/busybox mount -t devtmpfs devtmpfs /host/dev
/busybox mkdir /host/dev/pts /host/dev/shm
/busybox mount -t devpts devpts /host/dev/pts
for folder in /dev/shm /run; do /busybox mount -t tmpfs tmpfs "/host$folder"; done

# Each host of a lab has its own /run, and /tmp may hold the checkout. That leaves /dev/shm to write in.
/busybox cp /busybox /job /modprobe /host/dev/shm
echo /dev/shm/modprobe >/host/proc/sys/kernel/modprobe
export TMPDIR=/dev/shm PATH=/dev/shm:/usr/sbin:/usr/bin:/sbin:/bin

# The second serial port carries the job's exit status.
exec /busybox switch_root /host /bin/sh -c '/dev/shm/job; echo $? >/dev/ttyS1; /dev/shm/busybox poweroff -f'
