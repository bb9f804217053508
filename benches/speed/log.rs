//! Going through a write log, beside starting dufs-fsck for each of its states.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;

use crate::measure::{Bench, Work};
use crate::shape::{Shape, USUAL};

const SECTOR: usize = 512;
const WRITES: usize = 3000;
/// A new file changes about four sectors of metadata, so nine writes in ten are data.
const FILE_SECTORS: usize = 36;
const CONTENT: [u8; SECTOR] = [0xD7; SECTOR];

/// A sector's number, and its new bytes.
type Write = (usize, Vec<u8>);

pub fn run(bench: &Bench, wanted: &str) -> io::Result<()> {
    let shape =
        Shape { size: 64 << 20, cluster: 512, files: 5000, directories: 50, used: 0.3, ..USUAL };
    println!(
        "\n| Log of {WRITES} writes | --log | One run for each state | Ratio |\n|---|---|---|---|"
    );
    for format in ["fat32", "exfat", "dufs"] {
        if !format!("log {format}").contains(wanted) {
            continue;
        }
        let (image, log) = (format!("{format}-logged.img"), format!("{format}-logged.log"));
        bench.make(&image, &shape)?;
        let writes = add_files(bench, &image)?;
        fs::write(bench.directory.join(&log), encode(&writes))?;
        let line = format!("dufs-fsck {image} --log {log}");
        let [ours] = bench.compare([Work { prepare: String::new(), line, status: 4 }])?;

        bench.shell(&format!("cp {image} work.img"))?;
        let state = File::options().write(true).open(bench.directory.join("work.img"))?;
        let mut each = 0.0;
        for (sector, bytes) in &writes {
            state.write_all_at(bytes, (sector * SECTOR) as u64)?;
            each += bench.seconds("dufs-fsck work.img")?;
        }
        println!("| {format} | {ours} | {each:.1} s | {:.1} |", each / ours.seconds);
    }
    Ok(())
}

/// The sectors that adding files changes, as a driver writes them: each file's data, then the rest.
fn add_files(bench: &Bench, image: &str) -> io::Result<Vec<Write>> {
    bench.shell(&format!("rm -f work.img* && cp {image} work.img"))?;
    fs::write(bench.directory.join("new.bin"), CONTENT.repeat(FILE_SECTORS))?;
    let read = || fs::read(bench.directory.join("work.img"));
    let (mut writes, mut old) = (Vec::new(), read()?);
    while writes.len() < WRITES {
        bench.shell(&format!("dufs-edit put work.img new.bin /NEW{}", writes.len()))?;
        let new = read()?;
        let sectors = old.chunks(SECTOR).zip(new.chunks(SECTOR)).enumerate();
        let changed = sectors.filter(|(_, (old, new))| old != new);
        let mut changed: Vec<Write> = changed.map(|(n, (_, new))| (n, new.to_vec())).collect();
        changed.sort_by_key(|(_, bytes)| !bytes.windows(8).any(|part| part == &CONTENT[..8]));
        writes.extend(changed);
        old = new;
    }
    writes.truncate(WRITES);
    Ok(writes)
}

fn encode(writes: &[Write]) -> Vec<u8> {
    let mut log = Vec::new();
    let mut push = |bytes: &[u8]| {
        log.extend(bytes);
        log.resize(log.len().next_multiple_of(SECTOR), 0);
    };
    let header = [0x6a_7366_7773_6872, 1, writes.len() as u64, SECTOR as u64];
    push(header.map(u64::to_le_bytes).as_flattened());
    for (sector, bytes) in writes {
        push([*sector as u64, 1, 0, 0].map(u64::to_le_bytes).as_flattened());
        push(bytes);
    }
    log
}
