//! `diff` of two sparse 32 GiB images, which must read no holes and stay under 64 MiB.

use std::io;

use crate::measure::{Bench, Work, work};
use crate::shape::{Shape, USUAL};

const MAX_MEBIBYTES: f64 = 64.0;

pub fn run(bench: &Bench, wanted: &str) -> io::Result<()> {
    let few = Shape { files: 5000, directories: 50, ..USUAL };
    println!("\n| Diff after one `mkdir` | Diff | A check of one image |\n|---|---|---|");
    for (name, shape) in [("fat32-5k", few), ("exfat-5k", few), ("fat32-200k", USUAL)] {
        if !format!("diff {name}").contains(wanted) {
            continue;
        }
        let image = format!("{name}.img");
        bench.make(&image, &shape)?;
        bench.shell(&format!(
            "rm -f work.img* && cp --sparse=always {image} work.img && dufs-edit mkdir work.img /new"
        ))?;
        let diff = Work { status: 1, ..work("", &format!("dufs-inspect diff {image} work.img")) };
        let [diff, check] = bench.compare([diff, work("", &format!("dufs-fsck {image}"))])?;
        let verdict = if diff.mebibytes < MAX_MEBIBYTES { "" } else { " (over the limit)" };
        println!("| {name} | {diff}{verdict} | {check} |");
    }
    Ok(())
}
