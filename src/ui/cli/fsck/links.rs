//! Standing in for dosfstools' fsck.fat and exfatprogs' fsck.exfat: their names, flags and exit
//! statuses.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use crate::ui::cli::exit;

/// The program that we were started as.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CalledAs {
    DufsFsck,
    FsckFat,
    FsckExfat,
}

/// The flags of fsck.fat that we do not support, each with what it asks for and what to do instead.
const REFUSED_FAT_FLAGS: [(&str, &str); 10] = [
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

/// Our modes. They work under the other names too, unless that program has a flag of the same name.
const OWN_MODES: [&str; 7] =
    ["--check", "--repair", "--preen", "--interactive", "--defrag", "--undo", "--explain"];

impl CalledAs {
    pub fn of(program: &OsStr) -> Self {
        let name = Path::new(program).file_name().and_then(OsStr::to_str).unwrap_or_default();
        match name.trim_end_matches(".exe") {
            "fsck.vfat" | "fsck.fat" | "fsck.msdos" | "dosfsck" => Self::FsckFat,
            "fsck.exfat" => Self::FsckExfat,
            _ => Self::DufsFsck,
        }
    }

    /// Our mode for a flag of the other program. Both of them shorten files under `-a` and `-p`.
    /// `--preen` would not, and so would stop a boot that they let go on.
    fn mode(self, flag: &str) -> Option<&'static str> {
        match (self, flag) {
            (Self::DufsFsck, _) => None,
            (_, "-a" | "-p" | "-y") | (Self::FsckExfat, "--repair-auto" | "--repair-yes") => {
                Some("--repair")
            }
            (_, "-n") | (Self::FsckExfat, "--repair-no") => Some("--check"),
            (_, "-r") | (Self::FsckExfat, "--repair") => Some("--interactive"),
            _ => None,
        }
    }

    /// `fsck.fat -n` exits 1 for a damaged volume, and udisks takes any other status for a failure
    /// of the program itself. Its 2 for a usage error is not copied: to systemd that means "reboot".
    pub fn status_of_check(self, status: u8) -> u8 {
        if self == Self::FsckFat && status == exit::ERRORS_LEFT { exit::CORRECTED } else { status }
    }
}

/// Rewrites the other program's flags as ours, or refuses them:
/// `fsck.fat -av -c 850 DEVICE` becomes `--repair -v --codepage 850 DEVICE`.
pub fn translate(words: Vec<OsString>) -> Result<Vec<OsString>, String> {
    let mut words = words.into_iter();
    let program = words.next().unwrap_or_default();
    let called_as = CalledAs::of(&program);
    let is_exfat = called_as == CalledAs::FsckExfat;
    let mut rest = split_clusters(words).into_iter().peekable();
    let mut translated = vec![program];
    // fsck.fat asks unless told otherwise; fsck.exfat only checks, as we do.
    let mut mode = (called_as == CalledAs::FsckFat).then_some("--interactive");
    while let Some(word) = rest.next_if(|word| word != "--") {
        let typed = word.to_str().unwrap_or_default();
        if let Some(asked) = called_as.mode(typed) {
            // In fsck.fat the last one wins.
            if is_exfat && mode.is_some() {
                return Err("give only one of -a, -n, -p, -r and -y".into());
            }
            mode = Some(asked);
            continue;
        }
        match typed {
            // Lost clusters are always saved, and a lost boot sector is always worked out.
            "-s" | "--rescue" | "-b" | "--ignore-bad-fs" if is_exfat => {}
            "-V" if is_exfat => translated.push("--version".into()),
            "--variant=standard" => {}
            "--variant" if rest.next_if(|value| value == "standard").is_some() => {}
            "-c" => translated.push("--codepage".into()),
            other => {
                let flag = other.split('=').next().unwrap_or_default();
                let refused = REFUSED_FAT_FLAGS.iter().find(|(refused, _)| *refused == flag);
                if !is_exfat && let Some((_, meaning)) = refused {
                    return Err(format!("{flag} is not supported. To fsck.fat it means {meaning}"));
                }
                if OWN_MODES.contains(&flag) {
                    mode = None;
                }
                translated.push(word);
            }
        }
    }
    if let Some(mode) = mode {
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
            ("fsck.vfat.exe -a dev", "--repair dev"),
            ("/sbin/fsck.exfat dev", "dev"),
            ("fsck.exfat -psbv dev", "--repair -v dev"),
            ("fsck.exfat --repair dev", "--interactive dev"),
            ("fsck.exfat --repair-no dev", "--check dev"),
            ("fsck.exfat --preen dev", "--preen dev"),
            ("dufs-fsck --repair dev", "--repair dev"),
            ("dufs-fsck -aV -oout.img -", "-a -V -oout.img -"),
        ] {
            assert_eq!(translated(line).as_deref(), Ok(expected));
        }
    }
}
