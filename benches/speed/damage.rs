//! Large volumes that have lost a stretch of their metadata, and ten times that stretch.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use crate::measure::{Bench, Cost, Work, work};
use crate::shape::{DUFS, USUAL};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

struct Accident {
    image: &'static str,
    what: &'static str,
    /// Where each destroyed stretch starts.
    starts: Vec<u64>,
    len: u64,
    fill: u8,
}

fn accidents(bench: &Bench) -> io::Result<Vec<Accident>> {
    let mut boot = [0; 40];
    File::open(bench.directory.join("fat32-200k.img"))?.read_exact_at(&mut boot, 0)?;
    let first = 512 * u64::from(u16::from_le_bytes([boot[14], boot[15]]));
    let second =
        first + 512 * u64::from(u32::from_le_bytes([boot[36], boot[37], boot[38], boot[39]]));
    let records = (60 + 12 * DUFS.size / u64::from(DUFS.cluster)).next_multiple_of(512);
    let fat =
        |what, starts, len, fill| Accident { image: "fat32-200k.img", what, starts, len, fill };
    let dufs = |what, at, fill| Accident {
        image: "dufs-8g.img",
        what,
        starts: vec![at],
        len: 100 * KIB,
        fill,
    };
    let both = vec![first + 8 * MIB, second + 8 * MIB];
    Ok(vec![
        fat("one FAT, zeros", vec![first + 4 * KIB], 400 * KIB, 0),
        fat("one FAT, FF", vec![first + 4 * KIB], 400 * KIB, 0xFF),
        fat("both FATs, zeros", both.clone(), 100 * KIB, 0),
        fat("both FATs, FF", both, 100 * KIB, 0xFF),
        fat("the start of a FAT32 volume, zeros", vec![0], 400 * KIB, 0),
        dufs("DUFS's cluster table, FF", 4 * MIB, 0xFF),
        dufs("DUFS's records, zeros", records + 2 * MIB, 0),
    ])
}

/// The cost of checking and of repairing a copy of the image in which `len` bytes are destroyed.
fn costs(bench: &Bench, accident: &Accident, len: u64) -> io::Result<[Cost; 2]> {
    bench.shell(&format!("cp --sparse=always {} damaged.img", accident.image))?;
    let file = File::options().write(true).open(bench.directory.join("damaged.img"))?;
    for &at in &accident.starts {
        file.write_all_at(&vec![accident.fill; len as usize], at)?;
    }
    let copy = "rm -f work.img* && cp --sparse=always damaged.img work.img && sync";
    let check = Work { status: 4, ..work("", "dufs-fsck damaged.img") };
    bench.compare([check, work(copy, "dufs-fsck --repair work.img")])
}

pub fn run(bench: &Bench, wanted: &str) -> io::Result<()> {
    if !"damage".contains(wanted) {
        return Ok(());
    }
    bench.make("fat32-200k.img", &USUAL)?;
    bench.make("dufs-8g.img", &DUFS)?;
    println!("\n| Destroyed | Bytes | Check | Repair | Bare read | fsck.fat -n |");
    println!("|---|---|---|---|---|---|");
    for accident in accidents(bench)? {
        for (what, len) in [(accident.what, accident.len), ("", 10 * accident.len)] {
            let [check, repair] = costs(bench, &accident, len)?;
            let bare = 1000.0 * bench.bare_read("damaged.img")?;
            let mut peer = String::new();
            if accident.image.starts_with("fat") {
                peer = bench.once("fsck.fat -n damaged.img")?;
            }
            println!("| {what} | {} KiB | {check} | {repair} | {bare:.1} ms | {peer} |", len / KIB);
        }
    }
    Ok(())
}
