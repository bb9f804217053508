//! `dufs-inspect` with no argument: the removable disks and the images here, to pick from.
//!
//! It is a plain question rather than a view, so that the name of the card stays on the screen.

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::job::image::images_in;
use crate::sys::disk::{Removable, is_disk, removable};
use crate::text;

pub struct Choices {
    disks: Vec<Removable>,
    images: Vec<(PathBuf, u64)>,
}

impl Choices {
    pub fn find() -> Self {
        Self { disks: removable(), images: images_in(Path::new(".")) }
    }

    /// In the order of their numbers.
    fn paths(&self) -> Vec<&PathBuf> {
        let disks = self.disks.iter().map(|disk| &disk.path);
        disks.chain(self.images.iter().map(|(name, _)| name)).collect()
    }

    fn named_by(&self, answer: &str) -> Option<PathBuf> {
        let index = answer.parse::<usize>().ok().and_then(|number| number.checked_sub(1));
        if let Some(path) = index.and_then(|index| self.paths().get(index).copied()) {
            return Some(path.clone());
        }
        // A file that is dragged into the window comes in quotes, or with its spaces escaped.
        let unescaped = shlex::split(answer).unwrap_or_default().join(" ");
        let readings = [answer, answer.trim_matches('"'), &unescaped].map(PathBuf::from);
        readings.into_iter().find(|path| path.is_file() || is_disk(path))
    }
}

impl Display for Choices {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let row = |number: usize, path: &Path, size: &str| {
            format!("{number:>4}  {size:>10}  {}", text::host_path(path))
        };
        writeln!(out, "Removable disks:")?;
        if self.disks.is_empty() {
            writeln!(out, "      none found")?;
        }
        for (number, disk) in (1..).zip(&self.disks) {
            let model = text::escape(disk.model.as_bytes());
            let size = if disk.size == 0 { "?".into() } else { text::size(disk.size) };
            let line = format!("{}  {model}", row(number, &disk.path, &size));
            writeln!(out, "{}", line.trim_end())?;
        }
        writeln!(out, "Images in this directory:")?;
        if self.images.is_empty() {
            writeln!(out, "      none found")?;
        }
        for (number, (name, size)) in (self.disks.len() + 1..).zip(&self.images) {
            writeln!(out, "{}", row(number, name, &text::size(*size)))?;
        }
        Ok(())
    }
}

/// What the user wants to open, or none to quit.
pub fn ask() -> io::Result<Option<PathBuf>> {
    let mut out = io::stdout();
    let mut choices = Choices::find();
    writeln!(out, "{choices}\nOpening changes nothing. `dufs-inspect --help` lists the commands.")?;
    loop {
        write!(out, "Type a number or a path, r to look again, or q to quit, then Enter: ")?;
        out.flush()?;
        let mut line = String::new();
        if io::stdin().read_line(&mut line)? == 0 {
            writeln!(out)?;
            return Ok(None);
        }
        match line.trim() {
            "q" | "Q" => return Ok(None),
            "r" | "R" | "" => {
                choices = Choices::find();
                writeln!(out, "\n{choices}")?;
            }
            answer => match choices.named_by(answer) {
                Some(path) => return Ok(Some(path)),
                None => {
                    let answer = text::escape(answer.as_bytes());
                    writeln!(out, "'{answer}' is not a number in the list, a file or a disk.")?;
                }
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn disks_and_images_are_numbered_together_and_printed_safely() {
        let card = Removable { path: "/dev/sdb".into(), size: 8 << 30, model: "SD\x1b[2J".into() };
        let choices = Choices { disks: vec![card], images: vec![("a\nb.img".into(), 512)] };
        let list = choices.to_string();
        let lines: Vec<&str> = list.lines().map(str::trim_start).collect();
        assert!(lines[1].starts_with("1 ") && lines[1].contains("GiB  /dev/sdb  SD"), "{list}");
        assert!(lines[3].starts_with("2 ") && lines.len() == 4 && !list.contains('\x1b'), "{list}");
        let picked = ["0", "1", "2", "3"].map(|answer| choices.named_by(answer));
        assert_eq!(picked, [None, Some("/dev/sdb".into()), Some("a\nb.img".into()), None]);
    }
}
