//! `cargo bench --bench rescue`: what we, PhotoRec and TestDisk each get back after an accident,
//! and how long a search takes. dosfstools and mtools make the cards, so we are not our own source.

#[path = "../tests/cli/photo.rs"]
mod photo;

use std::collections::HashMap;
use std::error::Error;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const INSPECT: &str = env!("CARGO_BIN_EXE_dufs-inspect");
const TOOLS: &str = "mkfs.fat mkfs.exfat mcopy sfdisk photorec testdisk /usr/bin/time";

/// A card of 128 MiB with one FAT16 partition at 1 MiB. mtools fills the gaps that deleting leaves,
/// so the second folder's first photos lie in pieces.
const USED_CARD: &str = "
    truncate -s 128M card && echo 2048,,6 | sfdisk -q card
    mkfs.fat -F 16 -s 8 --offset 2048 card
    mmd -i card@@1M ::DCIM && mcopy -s -i card@@1M files/DCIM/100PHOTO ::DCIM
    for old in files/DCIM/100PHOTO/*5.jpg; do mdel -i card@@1M \"::${old#files/}\"; mv \"$old\" discarded; done
    mcopy -s -i card@@1M files/DCIM/101PHOTO ::DCIM && mcopy -s -i card@@1M files/Documents ::";

const ACCIDENTS: [(&str, &str); 10] = [
    ("Folders deleted", "mdeltree -i card@@1M ::DCIM/101PHOTO ::Documents"),
    ("Quick format", "mkfs.fat -F 16 -s 8 --offset 2048 card"),
    ("Quick format, larger clusters", "mkfs.fat -F 16 -s 32 --offset 2048 card"),
    (
        "Quick format, then 1 MiB written",
        "mkfs.fat -F 16 -s 8 --offset 2048 card && yes | head -c 1M > discarded/new
         mcopy -i card@@1M discarded/new ::",
    ),
    ("Partition table zeroed", "dd if=/dev/zero of=card count=1 conv=notrunc"),
    ("New partition at 32 MiB", "echo 65536,,6 | sfdisk -q card && mkfs.fat --offset 65536 card"),
    ("Both FATs zeroed", "dd if=/dev/zero of=card seek=2056 count=256 conv=notrunc"),
    ("First 2 MiB zeroed", "dd if=/dev/zero of=card bs=1M count=2 conv=notrunc"),
    (
        "128 KiB of photos erased",
        "tr '\\0' '\\377' < /dev/zero | dd of=card bs=128K seek=30 count=1 conv=notrunc iflag=fullblock",
    ),
    (
        "exFAT, quick format",
        "rm card && truncate -s 128M card && mkfs.exfat card
         for top in DCIM Documents; do \"$EDIT\" put -r card files/$top /$top; done
         mkfs.exfat card",
    ),
];

/// TestDisk copies what the volume lists, deleted or not. Where that gives nothing, it searches for
/// partitions, writes the table to a copy of the card, and tries again.
const TESTDISK: &str = "
    cp --sparse=always card copy && mkdir testdisk && cd testdisk
    timeout 60 testdisk /cmd ../copy advanced,list,filecopy || true
    if [ -z \"$(find . -type f)\" ]; then
        timeout 120 testdisk /cmd ../copy partition_i386,analyze,search,noconfirm,write || true
        timeout 60 testdisk /cmd ../copy advanced,list,filecopy || true
    fi";
const PHOTOREC: &str = "photorec /d photorec/out /cmd card partition_none,search";

fn shell(directory: &Path, script: &str) -> Result<String> {
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH")?);
    let mut command = Command::new("sh");
    command.args(["-ec", script]).current_dir(directory).env("PATH", path).stdin(Stdio::null());
    command.env("INSPECT", INSPECT).env("EDIT", env!("CARGO_BIN_EXE_dufs-edit"));
    let output = command.output()?;
    if !output.status.success() {
        return Err(format!("{script}\n{}", String::from_utf8_lossy(&output.stderr)).into());
    }
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

fn files_in(directory: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

fn write_files(top: &Path) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    for folder in ["DCIM/100PHOTO", "DCIM/101PHOTO", "Documents", "../discarded"] {
        fs::create_dir_all(top.join(folder))?;
    }
    for number in 0..80 {
        let path = format!("DCIM/{}PHOTO/Photo {number:03}.jpg", 100 + number / 50);
        fs::write(top.join(path), photo::photo(number, random.usize(60_000..300_000)))?;
    }
    for sample in files_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples")) {
        let name = sample.file_name().unwrap_or_default().display();
        fs::copy(&sample, top.join(format!("Documents/Sample {name}")))?;
    }
    Ok(())
}

/// Of the card's files, those that are back exactly, and those that have their name too. Then the
/// files handed out with no warning whose content the card never held.
#[derive(Clone, Copy, Default)]
struct Score([usize; 3]);

/// `outputs` are files, each with whether its tool warned of it.
fn score(card: &Path, outputs: Vec<(PathBuf, bool)>) -> Result<Score> {
    let mut by_content: HashMap<Vec<u8>, Vec<(PathBuf, bool)>> = HashMap::new();
    for output in outputs {
        by_content.entry(fs::read(&output.0)?).or_default().push(output);
    }
    let (mut exact, mut named) = (0, 0);
    for original in files_in(&card.join("files")) {
        let copies = by_content.remove(&fs::read(&original)?).unwrap_or_default();
        exact += usize::from(!copies.is_empty());
        named +=
            usize::from(copies.iter().any(|(path, _)| path.file_name() == original.file_name()));
    }
    for other in files_in(&card.join("discarded")) {
        by_content.remove(&fs::read(other)?);
    }
    let wrong = by_content.values().flatten().filter(|(_, is_marked)| !is_marked).count();
    Ok(Score([exact, named, wrong]))
}

fn ours(card: &Path) -> Result<Vec<(PathBuf, bool)>> {
    let report: Value =
        serde_json::from_str(&shell(card, "\"$INSPECT\" rescue --json card ours || [ $? = 4 ]")?)?;
    let output = |file: &Value| {
        let is_marked = file["condition"] == "guessed" || file["condition"] == "incomplete";
        (card.join("ours").join(file["path"].as_str().unwrap_or_default()), is_marked)
    };
    Ok(report["files"].as_array().into_iter().flatten().map(output).collect())
}

/// PhotoRec's own report and the thumbnails that it extracts are no files of the card. It starts
/// the name of a file that it knows to be broken with `b`.
fn photorec(card: &Path) -> Result<Vec<(PathBuf, bool)>> {
    shell(card, &format!("mkdir photorec && {PHOTOREC}"))?;
    let with_mark = |path: PathBuf| match path.file_name()?.as_encoded_bytes().first()? {
        b'f' => Some((path, false)),
        b'b' => Some((path, true)),
        _ => None,
    };
    Ok(files_in(&card.join("photorec")).into_iter().filter_map(with_mark).collect())
}

fn testdisk(card: &Path) -> Result<Vec<(PathBuf, bool)>> {
    shell(card, TESTDISK)?;
    Ok(files_in(&card.join("testdisk")).into_iter().map(|path| (path, false)).collect())
}

fn compare_results() -> Result<()> {
    println!("| Accident | Files | dufs-inspect | PhotoRec | TestDisk |\n|---|--:|--:|--:|--:|");
    let row = |name: &str, files: usize, scores: [Score; 3]| {
        let cells =
            scores.map(|Score([exact, named, wrong])| format!("{exact} / {named} / {wrong}"));
        println!("| {name} | {files} | {} |", cells.join(" | "));
    };
    let (mut all_files, mut totals) = (0, [Score::default(); 3]);
    for (name, accident) in ACCIDENTS {
        let scratch = tempfile::tempdir()?;
        let card = scratch.path();
        write_files(&card.join("files"))?;
        shell(card, &format!("{USED_CARD}\n{accident}"))?;
        let files = files_in(&card.join("files")).len();
        let scores = [
            score(card, ours(card)?)?,
            score(card, photorec(card)?)?,
            score(card, testdisk(card)?)?,
        ];
        row(name, files, scores);
        all_files += files;
        for (total, score) in totals.iter_mut().zip(scores) {
            total.0 = std::array::from_fn(|column| total.0[column] + score.0[column]);
        }
    }
    row("**Total**", all_files, totals);
    Ok(())
}

/// The least processor time of three runs, which other work on the machine disturbs the least.
fn seconds(directory: &Path, command: &str) -> Result<f64> {
    let mut least = f64::MAX;
    for _ in 0..3 {
        let timed = format!("/usr/bin/time -o time -f '%U %S' {command} > /dev/null");
        let times =
            shell(directory, &format!("rm -rf photorec; mkdir photorec; {timed}; cat time"))?;
        least =
            least.min(times.split_whitespace().filter_map(|part| part.parse::<f64>().ok()).sum());
    }
    Ok(least)
}

fn compare_speed() -> Result<()> {
    const MIB: usize = 1 << 20;
    println!(
        "\n| 256 MiB in the cache | Plain read | dufs-inspect | PhotoRec |\n|---|--:|--:|--:|"
    );
    for (name, is_photos) in [("Data of no known type", false), ("Photos", true)] {
        let scratch = tempfile::tempdir()?;
        let card = File::create(scratch.path().join("card"))?;
        let mut random = fastrand::Rng::with_seed(2);
        let mut bytes = photo::photo(0, MIB * 9 / 10);
        for number in 0..256 {
            if is_photos {
                // Each is a little longer than the last, so that none is taken for a copy.
                bytes.splice(2..2, [0xFF, 0xFE, 0, 2]);
            } else {
                bytes.resize(MIB, 0);
                random.fill(&mut bytes);
            }
            card.write_all_at(
                &[&bytes[..], &vec![0; MIB - bytes.len()]].concat(),
                number * MIB as u64,
            )?;
        }
        let commands = ["dd if=card bs=128K", "\"$INSPECT\" rescue --dry-run card out", PHOTOREC];
        print!("| {name} |");
        for command in commands {
            print!(" {:.2} s |", seconds(scratch.path(), command)?);
        }
        println!();
    }
    Ok(())
}

fn main() -> Result<()> {
    let all_there = format!("for tool in {TOOLS}; do command -v $tool; done");
    if shell(Path::new("."), &all_there).is_err() {
        return Err("install dosfstools, exfatprogs, mtools, fdisk, testdisk and time".into());
    }
    compare_results()?;
    compare_speed()
}
