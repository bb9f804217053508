//! `cargo bench --bench speed [-- WORD]`: our time and memory beside a peer's, and how they grow.
//!
//! It needs dosfstools, exfatprogs, mtools and GNU time, and about 4 GiB. WORD picks the rows that have it.
//! Images are made in `DUFS_BENCH_DIR` if that is set, and any that are there already are used.

mod exfat;
mod images;
mod measure;
mod shape;

use std::io;

use measure::{Bench, work};
use shape::Shape;

const GIB: u64 = 1 << 30;
const USUAL: Shape = Shape {
    size: 32 * GIB,
    cluster: 4096,
    files: 200_000,
    directories: 2000,
    fan_out: 16,
    used: 0.8,
    scattered: 0.1,
    lost: 0.0,
    fill: false,
};

fn make(bench: &Bench, name: &str, shape: &Shape) -> io::Result<()> {
    let path = bench.directory.join(name);
    match name.split('-').next() {
        _ if path.exists() => Ok(()),
        Some("dufs") => images::dufs(&path, shape),
        Some("exfat") => exfat::write(&path, shape),
        _ => images::fat32(&path, shape),
    }
}

fn against_peers(bench: &Bench, wanted: &str) -> io::Result<()> {
    let whole = Shape { scattered: 0.0, ..USUAL };
    let dufs = Shape { size: 8 * GIB, files: 100_000, directories: 1000, ..USUAL };
    let filled = Shape {
        size: GIB / 4,
        files: 1000,
        directories: 20,
        used: 0.7,
        scattered: 1.0,
        fill: true,
        ..USUAL
    };
    let check = || [work("", "dufs-fsck IMAGE"), work("", "fsck.fat -n IMAGE")];
    let exfat = Shape { size: 64 * GIB, ..USUAL };
    let check_exfat = || [work("", "dufs-fsck IMAGE"), work("", "fsck.exfat -n IMAGE")];
    let tables = format!(
        "dd if=IMAGE of=/dev/null bs=128K iflag=count_bytes count={}",
        images::dufs_tables(&dufs)
    );
    let copy = "dd if=IMAGE of=work.img bs=1M conv=fsync";
    let fresh = "rm -rf out && mkdir out && sync";
    let rows = [
        ("check", "fat32-200k", USUAL, check()),
        ("check", "fat32-scattered", Shape { scattered: 1.0, ..USUAL }, check()),
        (
            "check",
            "fat32-one-directory",
            Shape { size: GIB, files: 20_000, directories: 1, used: 0.1, ..whole },
            check(),
        ),
        (
            "check",
            "fat32-2t",
            Shape {
                size: 2048 * GIB,
                cluster: 32 << 10,
                files: 100,
                directories: 10,
                used: 0.0001,
                ..whole
            },
            check(),
        ),
        ("check", "exfat-128k", Shape { cluster: 128 << 10, ..exfat }, check_exfat()),
        ("check", "exfat-4k", exfat, check_exfat()),
        (
            "check",
            "exfat-one-directory",
            Shape { size: 4 * GIB, files: 100_000, directories: 1, used: 0.2, ..whole },
            check_exfat(),
        ),
        ("check", "dufs-8g", dufs, [work("", "dufs-fsck IMAGE"), work("", &tables)]),
        (
            "defrag",
            "dufs-scattered",
            filled,
            [
                work(&format!("rm -f work.img && {copy}"), "dufs-fsck --defrag work.img"),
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
            Shape { size: GIB / 2, files: 5000, directories: 50, scattered: 0.1, ..filled },
            [
                work(fresh, "dufs-inspect extract IMAGE out"),
                work(fresh, "mcopy -s -m -i IMAGE ::* out"),
            ],
        ),
    ];
    println!(
        "| Work | Image | dufs-tools | Peer | Its cost | Its time / ours |\n|---|---|---|---|---|---|"
    );
    for (task, name, shape, works) in rows {
        if !format!("peers {task} {name}").contains(wanted) {
            continue;
        }
        let image = format!("{name}.img");
        make(bench, &image, &shape)?;
        let works = works.map(|one| {
            work(&one.prepare.replace("IMAGE", &image), &one.line.replace("IMAGE", &image))
        });
        let peer = works[1].line.split(' ').next().unwrap_or_default().to_string();
        let [ours, theirs] = bench.compare(works)?;
        println!(
            "| {task} | {name} | {ours} | {peer} | {theirs} | {:.2} |",
            theirs.seconds / ours.seconds
        );
    }
    Ok(())
}

/// Each row makes one thing ten times as large.
fn growth(bench: &Bench, wanted: &str) -> io::Result<()> {
    let base =
        Shape { size: GIB / 2, cluster: 512, files: 10_000, directories: 100, used: 0.02, ..USUAL };
    let small = |shape: Shape| Shape { size: shape.size / 10 / 512 * 512, ..shape };
    let deep = Shape { fan_out: 1, directories: 2000, files: 2000, ..base };
    let lost = Shape { lost: 0.5, fill: true, ..base };
    let pairs = [
        ("volume", small(Shape { used: 0.2, ..base }), Shape { used: 0.2, ..base }),
        ("files", base, Shape { files: 100_000, directories: 1000, used: 0.2, ..base }),
        (
            "one directory",
            Shape { files: 2000, directories: 1, used: 0.004, ..base },
            Shape { files: 20_000, directories: 1, used: 0.04, ..base },
        ),
        (
            "depth",
            Shape { used: 0.004, ..deep },
            Shape { directories: 20_000, files: 20_000, used: 0.04, ..deep },
        ),
        ("findings", lost, Shape { files: 100_000, directories: 1000, used: 0.2, ..lost }),
    ];
    println!(
        "\n| Ten times the | Format | Work | Small | Large | Time grows | Memory grows |\n|---|---|---|---|---|---|---|"
    );
    for ((what, less, more), format) in
        pairs.iter().flat_map(|pair| [(pair, "fat32"), (pair, "exfat"), (pair, "dufs")])
    {
        let damaged = less.lost > 0.0;
        let tasks: &[&str] = match *what {
            _ if damaged => &["repair"],
            // The host cannot hold so deep a path.
            "depth" => &["check", "defrag"],
            _ => &["check", "defrag", "create"],
        };
        for task in
            tasks.iter().filter(|task| format!("growth {what} {format} {task}").contains(wanted))
        {
            let mut works = Vec::new();
            for (size, shape) in [("small", less), ("large", more)] {
                let image = format!("{format}-{}-{size}.img", what.replace(' ', "-"));
                make(bench, &image, shape)?;
                let copy =
                    format!("rm -f work.img* && cp --sparse=always {image} work.img && sync");
                works.push(match *task {
                    "check" => work("", &format!("dufs-fsck {image}")),
                    "create" => {
                        bench.shell(&format!("rm -rf {size} && dufs-inspect extract {image} {size}"))?;
                        let line = format!("dufs-edit create work.img --format {format} --size {} --cluster 512 --from {size}", shape.size);
                        work("rm -f work.img && sync", &line)
                    }
                    _ => work(&copy, &format!("dufs-fsck --{task} work.img")),
                });
            }
            let [less, more] = bench.compare([works.remove(0), works.remove(0)])?;
            let (time, memory) = (more.seconds / less.seconds, more.mebibytes / less.mebibytes);
            println!("| {what} | {format} | {task} | {less} | {more} | {time:.1} | {memory:.1} |");
        }
    }
    Ok(())
}

fn main() -> io::Result<()> {
    let wanted = std::env::args().skip(1).find(|word| !word.starts_with("--")).unwrap_or_default();
    let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let bench = Bench {
        directory: std::env::var_os("DUFS_BENCH_DIR").map_or(scratch.path().into(), Into::into),
    };
    against_peers(&bench, &wanted)?;
    growth(&bench, &wanted)
}
