//! Resizing a full card: the time, the memory, and how much is written.

use std::io;

use crate::measure::{Bench, work};
use crate::shape::{Shape, USUAL};

pub fn run(bench: &Bench, wanted: &str) -> io::Result<()> {
    let full = Shape { used: 0.99, ..USUAL };
    let card = Shape { cluster: 32 << 10, files: 10_000, directories: 100, used: 0.97, ..full };
    let rows = [
        ("fat32-full-32k", card),
        ("fat32-full-4k", full),
        ("exfat-full-32k", card),
        ("exfat-full-4k", full),
    ];
    println!(
        "\n| Grown from 32 to 64 GiB | dufs-edit | Written, with the journal |\n|---|---|---|"
    );
    for (name, shape) in rows {
        if !format!("resize {name}").contains(wanted) {
            continue;
        }
        bench.make(&format!("{name}.img"), &shape)?;
        let fresh = format!("rm -f work.img* && cp --sparse=always {name}.img work.img && sync");
        let line = "dufs-edit resize-volume work.img 64G";
        let [cost] = bench.compare([work(&fresh, line)])?;
        // GNU time counts sectors. The files' content is holes, which are moved without a write,
        // so the plan's own figure for the moved data is given beside it.
        bench
            .shell(&format!("{fresh} && command time -q -f %O -o written.txt {line} > plan.txt"))?;
        bench.shell("dufs-fsck work.img")?;
        let read = |name| std::fs::read_to_string(bench.directory.join(name));
        let sectors: f64 = read("written.txt")?.trim().parse().map_err(io::Error::other)?;
        let plan = read("plan.txt")?;
        let moved = plan.lines().find_map(|line| line.split_once(" of data is in the way"));
        let moved = moved.map_or("nothing", |(size, _)| size);
        println!("| {name} | {cost} | {:.1} MiB, and {moved} moved |", sectors / 2048.0);
    }
    Ok(())
}
