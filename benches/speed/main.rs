//! `cargo bench --bench speed [-- WORD]`: our time and memory beside a peer's, and how they grow.
//!
//! It needs dosfstools, exfatprogs, mtools and GNU time, and about 4 GiB. WORD picks the rows that
//! have it. Images are kept in `DUFS_BENCH_DIR` if that is set, so that a later run can use them.

mod damage;
mod diff;
mod exfat;
mod growth;
mod images;
mod log;
mod measure;
mod peers;
mod resize;
mod shape;

use std::io;

use measure::Bench;

fn main() -> io::Result<()> {
    let wanted = std::env::args().skip(1).find(|word| !word.starts_with("--")).unwrap_or_default();
    let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let bench = Bench {
        directory: std::env::var_os("DUFS_BENCH_DIR").map_or(scratch.path().into(), Into::into),
    };
    peers::checks(&bench, &wanted)?;
    peers::other_work(&bench, &wanted)?;
    resize::run(&bench, &wanted)?;
    damage::run(&bench, &wanted)?;
    diff::run(&bench, &wanted)?;
    log::run(&bench, &wanted)?;
    growth::run(&bench, &wanted)
}
