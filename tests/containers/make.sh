#!/bin/sh
# Makes the containers of this directory: the fuzzer's seeds, which a test also reads and damages.
# Each holds 256 KiB of zeros, with "data at OFFSET" at the offsets below.
set -eu
out=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cd "$work"
truncate -s 256K disk.img
for at in 0 5000 65530 200000; do
    printf 'data at %s' $at | dd of=disk.img bs=1 seek=$at conv=notrunc status=none
done
mkdir made
qemu-img convert -O qcow2 -o compat=0.10,cluster_size=512 disk.img made/v2.qcow2
qemu-img convert -O qcow2 -c -o cluster_size=4096 disk.img made/zlib.qcow2
qemu-img convert -O qcow2 -c -o compression_type=zstd disk.img made/zstd.qcow2
qemu-img convert -O qcow2 -o extended_l2=on disk.img made/subclusters.qcow2
qemu-img convert -O vpc -o force_size=on disk.img made/dynamic.vhd
qemu-img convert -O vhdx -o block_size=1M disk.img made/dynamic.vhdx
qemu-img convert -O vmdk disk.img made/sparse.vmdk
qemu-img convert -O vmdk -o subformat=streamOptimized disk.img made/stream.vmdk
qemu-img convert -O vdi disk.img made/dynamic.vdi
ewfacquire -q -u -c fast -t made/fast disk.img >/dev/null
ewfacquire -q -u -c none -f smart -t made/smart disk.img >/dev/null
img2simg disk.img made/android.simg
for file in made/*; do
    gzip -9n <"$file" >"$out/${file#made/}.gz"
done
