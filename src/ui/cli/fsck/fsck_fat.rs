//! Standing in for dosfstools' fsck.fat: its names, its flags, its exit status, and the lines of
//! its output that other programs read.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use crate::error::Result;
use crate::format::disk::Selection;
use crate::job::image::Image;
use crate::model::Extent;
use crate::text;
use crate::ui::cli::exit;

const NAMES: [&str; 4] = ["fsck.vfat", "fsck.fat", "fsck.msdos", "dosfsck"];

/// The flags of fsck.fat that we do not support, each with what it asks for and what to do instead.
const REFUSED: [(&str, &str); 10] = [
    ("-A", "the Atari variant; leave it out, since such volumes are recognised by their content"),
    ("-b", "a check of the boot sector alone; -n checks it with the rest"),
    ("-d", "dropping a file; use `dufs-edit rm`"),
    ("-F", "trusting one FAT; leave it out, since the FATs are compared entry by entry"),
    ("-l", "a list of paths; use `dufs-inspect ls -R`"),
    ("-S", "refusing spaces in short names; leave it out"),
    ("-t", "marking unreadable clusters as bad; copy a failing disk with ddrescue instead"),
    ("-u", "undeleting a file; use `dufs-inspect extract --deleted`"),
    ("-U", "upper-case labels only; leave it out"),
    (
        "--variant",
        "a variant other than standard; leave it out, since volumes are recognised by their content",
    ),
];

/// Our modes that fsck.fat does not have. They work under its name too.
const OWN_MODES: [&str; 7] =
    ["--check", "--repair", "--preen", "--interactive", "--defrag", "--undo", "--explain"];

pub fn is_called_as(program: &OsStr) -> bool {
    Path::new(program).file_name().is_some_and(|name| NAMES.iter().any(|known| name == *known))
}

/// Refuses the flags of fsck.fat that we do not support. Under its name, also rewrites the others:
/// `-av -c 850 DEVICE` becomes `--repair -v --codepage 850 DEVICE`.
pub fn translate(words: Vec<OsString>) -> Result<Vec<OsString>, String> {
    let mut words = words.into_iter();
    let program = words.next().unwrap_or_default();
    let is_fsck_fat = is_called_as(&program);
    let mut rest = split_clusters(words).into_iter().peekable();
    let mut translated = vec![program];
    // In fsck.fat the last of these flags wins, and it asks unless told otherwise.
    let mut mode = Some("--interactive");
    while let Some(word) = rest.next_if(|word| word != "--") {
        match word.to_str().unwrap_or_default() {
            "--variant=standard" => {}
            "--variant" if rest.next_if(|value| value == "standard").is_some() => {}
            "-a" | "-p" | "-y" if is_fsck_fat => mode = Some("--repair"),
            "-n" if is_fsck_fat => mode = Some("--check"),
            "-r" if is_fsck_fat => mode = Some("--interactive"),
            "-c" => translated.push("--codepage".into()),
            other => {
                let flag = other.split('=').next().unwrap_or_default();
                if let Some((_, meaning)) = REFUSED.iter().find(|(refused, _)| *refused == flag) {
                    return Err(format!("{flag} is not supported. To fsck.fat it means {meaning}"));
                }
                if OWN_MODES.contains(&flag) {
                    mode = None;
                }
                translated.push(word);
            }
        }
    }
    if is_fsck_fat && let Some(mode) = mode {
        translated.insert(1, mode.into());
    }
    translated.extend(rest);
    Ok(translated)
}

/// `-avc850` becomes `-a`, `-v`, `-c` and `850`.
fn split_clusters(mut words: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let mut split: Vec<OsString> = Vec::new();
    for word in words.by_ref() {
        let cluster = word.to_str().and_then(|word| word.strip_prefix('-'));
        let Some(letters) = cluster.filter(|rest| rest.starts_with(char::is_alphabetic)) else {
            let is_last_flag = word == "--";
            split.push(word);
            if is_last_flag {
                break;
            }
            continue;
        };
        for (at, letter) in letters.char_indices() {
            match (letter, &letters[at + letter.len_utf8()..]) {
                ('c', value) if !value.is_empty() => split.extend(["-c".into(), value.into()]),
                ('o', value) => split.push(format!("-o{value}").into()),
                _ => {
                    split.push(format!("-{letter}").into());
                    continue;
                }
            }
            break;
        }
    }
    split.extend(words);
    split
}

/// `fsck.fat -n` exits 1 for a damaged volume, and udisks takes any other status for a failure of
/// the program itself. Its 2 for a usage error is not copied: to systemd that means "reboot".
pub fn status_of_check(status: u8) -> u8 {
    if status == exit::ERRORS_LEFT { exit::CORRECTED } else { status }
}

/// libblockdev, and so udisks, takes the counts of `-v` from the first line that starts with the
/// device's name. So no line of the `report` before them may start with it.
pub fn without_leading_names(report: &str, images: &[PathBuf]) -> String {
    let names: Vec<String> = images.iter().map(|path| text::host_path(path)).collect();
    let mut changed = String::new();
    for line in report.split_inclusive('\n') {
        if names.iter().any(|name| line.starts_with(name)) {
            changed += "Volume ";
        }
        changed += line;
    }
    changed
}

/// What `-v` adds. GParted and udisks read the used space of a volume from these lines, and udisks
/// expects the count of clusters to come last.
pub fn usage_lines(image: &Image, selection: &Selection) -> Result<String> {
    let mut lines = String::new();
    for location in &image.find_volumes(selection)?.locations {
        let volume = location.open(&image.device, &selection.options)?.volume;
        let (units, stats) = (volume.units, volume.stats());
        let free: u32 = volume.free.iter().map(|run: &Extent| run.len).sum();
        lines += &format!(
            "{:10} bytes per cluster\nData area starts at byte {}\n{}: {} files, {}/{} clusters\n",
            units.size,
            units.offset(units.range.start),
            text::host_path(&image.path),
            stats.files + stats.directories,
            units.range.len.saturating_sub(free),
            units.range.len,
        );
    }
    Ok(lines)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn translated(line: &str) -> Result<String, String> {
        let words = translate(line.split(' ').map(OsString::from).collect())?;
        Ok(words[1..].join(OsStr::new(" ")).into_string().unwrap())
    }

    #[test]
    fn flags_keep_the_meaning_that_they_have_under_each_name() {
        for (line, expected) in [
            ("/sbin/fsck.vfat -awv dev", "--repair -w -v dev"),
            ("fsck.fat -a -n -c850 dev", "--check --codepage 850 dev"),
            ("fsck.msdos --variant standard dev", "--interactive dev"),
            ("fsck.fat -p -- -t", "--repair -- -t"),
            ("fsck.fat --undo dev", "--undo dev"),
            ("dufs-fsck -aV -oout.img -", "-a -V -oout.img -"),
        ] {
            assert_eq!(translated(line).as_deref(), Ok(expected));
        }
    }
}
