//! Lists the files of an image, says what is wrong with it, and can write a repaired copy.
//!
//! `cargo run --example triage -- examples/damaged.img [NEW]`

use std::error::Error;
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use dufs_tools::{Fixes, Kind, Volume};

fn triage(image: &Path, copy: Option<PathBuf>) -> Result<(), Box<dyn Error>> {
    let volume = Volume::open(image)?;
    println!("{}: {}", image.display(), volume.format());
    for file in volume.walk().filter(|entry| entry.kind() == Kind::File) {
        match io::copy(&mut file.reader(), &mut io::sink()) {
            Ok(len) => println!("{len:>10}  {file}"),
            Err(error) => println!("{:>10}  {error}", "?"),
        }
    }
    for finding in volume.check() {
        println!("{finding}");
    }
    let Some(plan) = volume.plan(Fixes::Lossless)? else { return Ok(()) };
    println!(
        "findings: {} to fix without loss, {} left",
        plan.fixed().len(),
        plan.remaining().len()
    );
    if let Some(copy) = copy {
        let unreadable = plan.apply_to_copy(&copy)?;
        println!("wrote {}; {unreadable} bytes were unreadable", copy.display());
    }
    Ok(())
}

fn main() -> ExitCode {
    let mut paths = std::env::args_os().skip(1).map(PathBuf::from);
    let image = paths.next().ok_or_else(|| "usage: triage IMAGE [NEW]".into());
    match image.and_then(|image| triage(&image, paths.next())) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
