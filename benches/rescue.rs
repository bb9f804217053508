//! `cargo bench --bench rescue`: what we, PhotoRec and TestDisk each get back after an accident,
//! and how long a search takes. dosfstools and mtools make the cards, so we are not our own source.
//!
//! `-- results` or `-- speed` runs one part. `DUFS_BIN=DIR` measures the programs in that directory.

#[path = "../tests/cli/photo.rs"]
mod photo;

use std::collections::HashSet;
use std::error::Error;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use memchr::memmem;
use serde_json::Value;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const TOOLS: &str = "mkfs.fat mkfs.exfat mcopy sfdisk photorec testdisk /usr/bin/time";

const PACKAGES: &str = "forensics-samples-files, mate-backgrounds and rawtran-doc";

/// Photos, videos, sound and documents from real cameras and programs.
const REAL_FILES: &str = "
    samples=/usr/share/forensics-samples/original-files
    mkdir -p files/DCIM/100PHOTO files/DCIM/101PHOTO files/Documents discarded
    cp /usr/share/backgrounds/mate/*/* files/DCIM/100PHOTO
    cp $samples/pic?/* $samples/movie?/* /usr/share/doc/rawtran/*.CR2 files/DCIM/101PHOTO
    cp $samples/audio?/* $samples/text?/* files/Documents";

/// A card of 128 MiB with one FAT16 partition at 1 MiB. mtools fills the gaps that deleting leaves,
/// so the second folder's first files lie in pieces.
const USED_CARD: &str = "
    truncate -s 128M card && echo 2048,,6 | sfdisk -q card
    mkfs.fat -F 16 -s 8 --offset 2048 card
    fill() { mmd -i card@@1M ::$1 && mcopy -i card@@1M files/$1/* ::$1; }
    mmd -i card@@1M ::DCIM && fill DCIM/100PHOTO
    for old in files/DCIM/100PHOTO/[DGRT]*.jpg; do mdel -i card@@1M ::${old#files/}; mv $old discarded; done
    fill DCIM/101PHOTO && fill Documents";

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
    let built = Path::new(env!("CARGO_BIN_EXE_dufs-inspect")).with_file_name("");
    let programs = std::env::var_os("DUFS_BIN").map_or(Ok(built), fs::canonicalize)?;
    command.env("INSPECT", programs.join("dufs-inspect")).env("EDIT", programs.join("dufs-edit"));
    command.env("LC_ALL", "C");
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

/// Of the card's files, those that are back, and those that have their name too. Then the files
/// handed out with wrong content and no warning.
#[derive(Clone, Copy, Default)]
struct Score([usize; 3]);

/// A carver has no size to go by, so it may pad a file, or drop what follows a JPEG's picture.
fn is_copy(copy: &[u8], original: &[u8]) -> bool {
    let is_picture = copy.ends_with(b"\xFF\xD9") && 2 * copy.len() > original.len();
    copy.starts_with(original) || is_picture && original.starts_with(copy)
}

/// `outputs` are files, each with whether its tool warned of it.
fn score(card: &Path, outputs: Vec<(PathBuf, bool)>) -> Result<Score> {
    let mut originals = Vec::new();
    for path in [files_in(&card.join("files")), files_in(&card.join("discarded"))].concat() {
        originals.push((fs::read(&path)?, path));
    }
    let (mut back, mut named, mut wrong) = (HashSet::new(), HashSet::new(), 0);
    for (path, is_marked) in outputs {
        let copy = fs::read(&path)?;
        // A preview within a file, or a later part of a stream, is not wrong.
        let is_inside = |(bytes, _): &(Vec<u8>, _)| memmem::find(&bytes[1..], &copy).is_some();
        match originals.iter().find(|(bytes, _)| is_copy(&copy, bytes)) {
            Some((_, original)) if original.starts_with(card.join("files")) => {
                back.insert(original);
                let [name, own] = [&path, original].map(|it| it.file_name().unwrap_or_default());
                named.extend(name.eq_ignore_ascii_case(own).then_some(original));
            }
            Some(_) => {}
            None => wrong += usize::from(!is_marked && !originals.iter().any(is_inside)),
        }
    }
    Ok(Score([back.len(), named.len(), wrong]))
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
    if shell(tempfile::tempdir()?.path(), REAL_FILES).is_err() {
        println!("The accidents are skipped. For their files, install Debian's {PACKAGES}.");
        return Ok(());
    }
    println!("| Accident | Files | dufs-inspect | PhotoRec | TestDisk |\n|---|--:|--:|--:|--:|");
    let row = |name: &str, files: usize, scores: [Score; 3]| {
        let cells = scores.map(|Score([back, named, wrong])| format!("{back} / {named} / {wrong}"));
        println!("| {name} | {files} | {} |", cells.join(" | "));
    };
    let (mut all_files, mut totals) = (0, [Score::default(); 3]);
    for (name, accident) in ACCIDENTS {
        let scratch = tempfile::tempdir()?;
        let card = scratch.path();
        shell(card, &format!("{REAL_FILES}\n{USED_CARD}\n{accident}"))?;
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
    let is_only = |part: &str| std::env::args().any(|word| word == part);
    if !is_only("speed") {
        compare_results()?;
    }
    if !is_only("results") {
        compare_speed()?;
    }
    Ok(())
}
