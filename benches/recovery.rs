//! `cargo bench --bench recovery`: what we and a peer each recover from the damaged FAT and exFAT
//! volumes of the corpus. A third program reads both results, so neither tool is its own judge.

use std::collections::HashSet;
use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;
use sha2::{Digest, Sha256};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// No file of the corpus is longer.
const LONGEST_FILE: usize = 16 << 10;

/// A folder of the corpus, and the programs that its volumes are put to.
struct Family {
    folder: &'static str,
    peer: &'static str,
    /// Copies the files of `image` to `out`.
    copy_out: &'static str,
    /// Succeeds if both can run, and what it takes if not.
    needs: [&'static str; 2],
}

const FAMILIES: [Family; 2] = [
    Family {
        folder: "fat",
        peer: "fsck.fat -a",
        copy_out: "timeout 20 mcopy -s -n -i image '::*' out",
        needs: ["command -v fsck.fat && command -v mcopy", "dosfstools and mtools"],
    },
    Family {
        folder: "exfat",
        peer: "fsck.exfat -y -s",
        copy_out: "mkdir card && device=$(losetup --find --show --read-only image) && { \
                   mount.exfat-fuse -o ro $device card && { timeout 20 cp -r card/. out; umount card; }; \
                   losetup --detach $device; }",
        needs: [
            "command -v fsck.exfat && command -v mount.exfat-fuse && [ $(id -u) = 0 ]",
            "exfatprogs, exfat-fuse and root",
        ],
    },
];

fn hex(digest: &[u8]) -> String {
    digest
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .filter_map(|n| char::from_digit(n.into(), 16))
        .collect()
}

fn shell(directory: &Path, line: &str) -> Result<Option<i32>> {
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH")?);
    let mut command = Command::new("sh");
    command.args(["-c", line]).current_dir(directory).env("PATH", path).env("LC_ALL", "C.UTF-8");
    Ok(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).status()?.code())
}

fn entries(directory: &Path) -> Result<Vec<PathBuf>> {
    let mut paths =
        std::fs::read_dir(directory)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}

/// A directory cycle that a repair has left is copied until the paths get too long to read.
fn contents(path: &Path) -> Vec<Vec<u8>> {
    match entries(path) {
        Ok(inner) => inner.iter().flat_map(|inner| contents(inner)).collect(),
        Err(_) => std::fs::read(path).into_iter().collect(),
    }
}

/// What a driver can read of a file that a case lists.
#[derive(Clone, Copy, PartialEq)]
enum State {
    InPlace,
    Elsewhere,
    Missing,
}

/// Runs `repair` on a case. Returns the state of each of its files, and whether anything was written.
fn states(case: &Path, story: &Value, repair: &str, copy_out: &str) -> Result<(Vec<State>, bool)> {
    let scratch = tempfile::tempdir()?;
    std::fs::copy(case.join("image.gz"), scratch.path().join("image.gz"))?;
    shell(scratch.path(), &format!("gunzip -k image.gz && mkdir out && {repair} image"))?;
    let has_written = shell(scratch.path(), "gunzip -c image.gz | cmp -s - image")? != Some(0);
    shell(scratch.path(), copy_out)?;
    let out = scratch.path().join("out");
    // A recovered chain is padded to whole clusters, so any start of a file may be the one.
    let mut starts = HashSet::new();
    for bytes in contents(&out).into_iter().collect::<HashSet<_>>() {
        let mut hasher = Sha256::new();
        for &byte in bytes.iter().take(LONGEST_FILE) {
            hasher.update([byte]);
            starts.insert(hex(&hasher.clone().finalize()));
        }
    }
    let anywhere = |sum: &Value| match sum.as_str() {
        Some(sum) if starts.contains(sum) => State::Elsewhere,
        _ => State::Missing,
    };
    let mut states = Vec::new();
    for (path, sum) in story["files"].as_object().into_iter().flatten() {
        let is_in_place = std::fs::read(out.join(&path[1..]))
            .is_ok_and(|bytes| hex(&Sha256::digest(bytes)) == *sum);
        states.push(if is_in_place { State::InPlace } else { anywhere(sum) });
    }
    for piece in ["found", "lost"].iter().filter_map(|key| story[key].as_array()).flatten() {
        states.push(anywhere(&piece["sha256"]));
    }
    Ok((states, has_written))
}

const COLUMNS: [&str; 5] =
    ["In place", "Elsewhere", "Left unrepaired", "Not brought back", "Spoilt"];

/// How many files fall in each of the [`COLUMNS`].
fn count(before: &[State], (after, has_written): (Vec<State>, bool)) -> [usize; 5] {
    let mut counts = [0; 5];
    for (&before, after) in before.iter().zip(after) {
        let column = match after {
            State::InPlace => 0,
            State::Elsewhere => 1,
            State::Missing if !has_written => 2,
            State::Missing if before == State::Missing => 3,
            State::Missing => 4,
        };
        counts[column] += 1;
    }
    counts
}

fn main() -> Result<()> {
    for family in &FAMILIES {
        let [test, needs] = family.needs;
        if shell(Path::new("."), test)? == Some(0) {
            compare(family)?;
        } else {
            eprintln!("skipped {}: it needs {needs}", family.folder);
        }
    }
    Ok(())
}

fn compare(family: &Family) -> Result<()> {
    let ours = format!("'{}' --repair", env!("CARGO_BIN_EXE_dufs-fsck"));
    let tools = [("dufs-fsck --repair", &ours[..]), (family.peer, family.peer)];
    let (mut totals, mut volumes) = ([[0; 5]; 2], 0);
    for case in entries(&Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(family.folder))?
    {
        let story: Value = serde_json::from_slice(&std::fs::read(case.join("case.json"))?)?;
        let report = std::fs::read_to_string(case.join("expected.txt"))?;
        // The peers and the readers take a bare volume, not a disk.
        let is_disk = report.contains("[partition-");
        if !report.contains("\nexit 4\n") || is_disk || story["args"].is_array() {
            continue;
        }
        volumes += 1;
        let (before, _) = states(&case, &story, "true", family.copy_out)?;
        for ((name, repair), total) in tools.iter().zip(&mut totals) {
            let counts = count(&before, states(&case, &story, repair, family.copy_out)?);
            eprintln!("{}, {name}: {counts:?}", case.file_name().unwrap_or_default().display());
            for (sum, count) in total.iter_mut().zip(counts) {
                *sum += count;
            }
        }
    }
    println!("\n| {volumes} {} volumes | {} |", family.folder, COLUMNS.join(" | "));
    println!("|---|--:|--:|--:|--:|--:|");
    for ((name, _), total) in tools.iter().zip(totals) {
        println!("| `{name}` | {} |", total.map(|count| count.to_string()).join(" | "));
    }
    Ok(())
}
