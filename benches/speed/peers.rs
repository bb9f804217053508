//! Healthy volumes, beside the usual tool for each job.

use std::io;

use crate::images::dufs_tables;
use crate::measure::{Bench, work};
use crate::shape::{DUFS, GIB, Shape, USUAL};

pub fn checks(bench: &Bench, wanted: &str) -> io::Result<()> {
    let whole = Shape { scattered: 0.0, ..USUAL };
    let exfat = Shape { size: 64 * GIB, ..USUAL };
    let huge = Shape { size: 2048 * GIB, cluster: 32 << 10, used: 0.0001, ..whole };
    let flat = Shape { directories: 1, ..whole };
    let rows = [
        ("fat32-200k", USUAL),
        ("fat32-scattered", Shape { scattered: 1.0, ..USUAL }),
        ("fat32-one-directory", Shape { size: GIB, files: 20_000, used: 0.1, ..flat }),
        ("fat32-2t", Shape { files: 100, directories: 10, ..huge }),
        ("exfat-128k", Shape { cluster: 128 << 10, ..exfat }),
        ("exfat-4k", exfat),
        ("exfat-one-directory", Shape { size: 4 * GIB, files: 100_000, used: 0.2, ..flat }),
        ("dufs-8g", DUFS),
    ];
    println!("| Image | dufs-fsck | Bare read | Peer | Its time / ours |\n|---|---|---|---|---|");
    for (name, shape) in rows {
        if !format!("peers check {name}").contains(wanted) {
            continue;
        }
        let image = format!("{name}.img");
        bench.make(&image, &shape)?;
        let check = work("", &format!("dufs-fsck {image}"));
        let bare = format!("{:.1} ms", 1000.0 * bench.bare_read(&image)?);
        let peer = if name.starts_with("dufs") {
            // DUFS has no other checker, so dd reads its two tables.
            let tables = dufs_tables(&shape);
            format!("dd if={image} of=/dev/null bs=1M iflag=count_bytes count={tables}")
        } else if name.starts_with("exfat") {
            format!("fsck.exfat -n {image}")
        } else {
            format!("fsck.fat -n {image}")
        };
        let [ours, theirs] = bench.compare([check, work("", &peer)])?;
        let peer = peer.split(' ').next().unwrap_or_default();
        let ratio = theirs.seconds / ours.seconds;
        println!("| {name} | {ours} | {bare} | {peer}: {theirs} | {ratio:.1} |");
    }
    Ok(())
}

pub fn other_work(bench: &Bench, wanted: &str) -> io::Result<()> {
    let filled = Shape { used: 0.7, fill: true, ..USUAL };
    let copy = "dd if=IMAGE of=work.img bs=1M conv=fsync";
    let fresh = "rm -rf out && mkdir out && sync";
    let rows = [
        (
            "defrag",
            "dufs-scattered",
            Shape { size: GIB / 4, files: 1000, directories: 20, scattered: 1.0, ..filled },
            [
                work(&format!("rm -f work.img* && {copy}"), "dufs-fsck --defrag work.img"),
                work("rm work.img && sync", copy),
            ],
        ),
        (
            "ls",
            "fat32-200k",
            USUAL,
            [work("", "dufs-inspect ls -R IMAGE"), work("", "mdir -/ -i IMAGE ::")],
        ),
        (
            "extract",
            "fat32-filled",
            Shape { size: GIB / 2, files: 5000, directories: 50, ..filled },
            [
                work(fresh, "dufs-inspect extract IMAGE out"),
                work(fresh, "mcopy -s -m -i IMAGE ::* out"),
            ],
        ),
    ];
    println!("\n| Work | Image | dufs-tools | Peer | Its time / ours |\n|---|---|---|---|---|");
    for (task, name, shape, works) in rows {
        if !format!("peers {task} {name}").contains(wanted) {
            continue;
        }
        let image = format!("{name}.img");
        bench.make(&image, &shape)?;
        let works = works.map(|one| {
            work(&one.prepare.replace("IMAGE", &image), &one.line.replace("IMAGE", &image))
        });
        let peer = works[1].line.split(' ').next().unwrap_or_default().to_string();
        let [ours, theirs] = bench.compare(works)?;
        let ratio = theirs.seconds / ours.seconds;
        println!("| {task} | {name} | {ours} | {peer}: {theirs} | {ratio:.2} |");
    }
    Ok(())
}
