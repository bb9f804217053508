//! How time and memory grow with the size of a healthy volume.

use std::io;

use crate::measure::{Bench, work};
use crate::shape::{GIB, Shape, USUAL};

/// Each row makes one thing ten times as large.
pub fn run(bench: &Bench, wanted: &str) -> io::Result<()> {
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
                bench.make(&image, shape)?;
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
