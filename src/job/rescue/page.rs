//! `index.html`: every copied file with a small picture, the doubtful ones first.
//!
//! The page has no script and loads nothing from outside the destination. The pictures come from
//! the copies, so the medium is not read again for them.

use std::fmt::{self, Display};
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::destination::{PAGE, REPORT, WORK_FOLDER, write_whole};
use super::{Rescue, Rescued, Totals};
use crate::device::{Device, FileDevice, Span};
use crate::error::Result;
use crate::model::Condition;
use crate::progress::Progress;
use crate::recover::content::{self, Category, HEAD};
use crate::sys::name::from_bytes;
use crate::text;

/// A browser still opens this many in a few seconds. The rest go to further pages.
const FILES_PER_PAGE: u64 = 10_000;
/// For each video that shows its first frame, a browser keeps a decoder.
const VIDEOS_PER_PAGE: usize = 100;
/// In a page that is a local file, Chromium loads every `<img>` at once, even a lazy one. So the
/// pictures after these are backgrounds, which it loads only when they come into view.
const IMAGES_PER_PAGE: usize = 100;
/// The report has them all.
const NAMES_SHOWN: usize = 100;
const THUMBNAILS: &str = "thumbnails";

const HEAD_OF_PAGE: &str = concat!(
    "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n",
    "<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n",
    "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; ",
    "style-src 'unsafe-inline'; img-src 'self' file:; media-src 'self' file:\">\n",
    "<title>Rescued files</title>\n<style>\n",
    include_str!("page.css"),
    "</style>\n<h1>Rescued files</h1>\n",
);

/// The parts of the list in their order, each with its heading and advice.
const SECTIONS: [(&[Condition], &str, &str); 3] = [
    (
        &[Condition::Incomplete],
        "Incomplete",
        "Parts of these files are missing or wrong. A small picture may look good although the \
         file does not.",
    ),
    (
        &[Condition::Guessed],
        "May be damaged",
        "Open each of these files to see whether it is good. The small picture does not show that.",
    ),
    (
        &[Condition::Nameless, Condition::Restored, Condition::Sound],
        "No damage found",
        "'Sound' means never damaged, 'restored' means fully recovered, and 'nameless' means that \
         only the name or folder is lost.",
    ),
];

/// Bytes that a browser shows as text, whatever they are.
struct AsText<'a>(&'a [u8]);

impl Display for AsText<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        text::escape(self.0).chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(out, "&#{};", u32::from(c)),
            _ => write!(out, "{c}"),
        })
    }
}

/// A relative path as an address. It has no `:` to name a scheme, and no quote or bracket.
struct AsAddress<'a>(&'a [u8]);

impl Display for AsAddress<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|&byte| {
            if byte.is_ascii_alphanumeric() || b"/.-_~".contains(&byte) {
                write!(out, "{}", char::from(byte))
            } else {
                write!(out, "%{byte:02X}")
            }
        })
    }
}

/// From the destination on. Pages count from 1.
fn page_path(number: u64) -> String {
    if number == 1 { PAGE.into() } else { format!("{WORK_FOLDER}/page-{number}.html") }
}

/// Removes the pages of an earlier run.
pub fn remove(destination: &Path) {
    let mut number = 1;
    while std::fs::remove_file(destination.join(page_path(number))).is_ok() {
        number += 1;
    }
    let _ = std::fs::remove_dir_all(destination.join(WORK_FOLDER).join(THUMBNAILS));
}

/// `stop` says why the copying ended early, if it did. The user is then waiting, or the disk is
/// full, so no thumbnails are saved.
pub fn write(
    rescue: &Rescue,
    destination: &Path,
    stop: Option<&str>,
    progress: &Progress,
) -> Result<()> {
    let folder = destination.join(WORK_FOLDER).join(THUMBNAILS);
    if stop.is_none() && std::fs::create_dir_all(&folder).is_ok() {
        // If this fails, the thumbnails may have taken the room that the page needs.
        if write_pages(rescue, destination, stop, Some(folder), progress).is_ok() {
            return Ok(());
        }
    }
    write_pages(rescue, destination, stop, None, progress)
}

fn write_pages(
    rescue: &Rescue,
    destination: &Path,
    stop: Option<&str>,
    folder: Option<PathBuf>,
    progress: &Progress,
) -> Result<()> {
    let totals = Totals::of(rescue.files());
    let pages = totals.files.div_ceil(FILES_PER_PAGE).max(1);
    let mut files = SECTIONS.iter().enumerate().flat_map(|(section, (conditions, ..))| {
        let files = rescue.files().filter(move |file| conditions.contains(&file.condition));
        files.map(move |file| (section, file))
    });
    let mut pictures = PagePictures { destination, folder, saved: 0, images: 0, videos: 0 };
    for number in 1..=pages {
        let top = if number == 1 { "" } else { "../" };
        (pictures.images, pictures.videos) = (0, 0);
        let written = write_whole(destination, &destination.join(page_path(number)), |out| {
            out.write_all(HEAD_OF_PAGE.as_bytes())?;
            write_introduction(out, rescue, &totals, stop, top)?;
            write_section_links(out, &totals, top)?;
            write_page_links(out, number, pages, top)?;
            let mut group: Option<(usize, Vec<u8>)> = None;
            for (section, file) in files.by_ref().take(FILES_PER_PAGE as usize) {
                if progress.is_cancelled() {
                    pictures.folder = None;
                }
                let slash = memchr::memrchr(b'/', &file.path).unwrap_or(0);
                let next = (section, file.path[..slash].to_vec());
                write_headings(out, &totals, group.as_ref(), &next)?;
                group = Some(next);
                write_file(out, &file, &file.path[slash + 1..], pictures.of(&file), top)?;
            }
            if group.is_some() {
                writeln!(out, "</div>")?;
            }
            write_page_links(out, number, pages, top)
        });
        written.inspect_err(|_| remove(destination))?;
    }
    Ok(())
}

fn write_introduction(
    out: &mut dyn Write,
    rescue: &Rescue,
    totals: &Totals,
    stop: Option<&str>,
    top: &str,
) -> io::Result<()> {
    if let Some(stop) = stop {
        writeln!(out, "<p class=\"warning\">{}.</p>", AsText(stop.as_bytes()))?;
    }
    writeln!(out, "<p><strong>{totals}.</strong> Click a picture to open its file.")?;
    writeln!(out, "The list is also in <a href=\"{top}{REPORT}\">{REPORT}</a>.</p>\n<ul>")?;
    let notes = rescue.notes.iter().map(|note| text::capitalised(note));
    for line in rescue.summary().into_iter().chain(notes) {
        writeln!(out, "<li>{}.</li>", AsText(line.as_bytes()))?;
    }
    writeln!(out, "</ul>")?;
    let refused = rescue.not_copied.iter();
    let refused = refused.map(|file| format!("{}: {}", text::escape(&file.path), file.reason));
    write_names(out, "Not copied", refused)?;
    write_names(out, "Overwritten, so that only the name is left", rescue.lost())
}

/// A folded list of files that are not in the destination.
fn write_names(
    out: &mut dyn Write,
    title: &str,
    mut lines: impl Iterator<Item = String>,
) -> io::Result<()> {
    let shown: Vec<String> = lines.by_ref().take(NAMES_SHOWN).collect();
    if shown.is_empty() {
        return Ok(());
    }
    let more = lines.count();
    let files = text::count(shown.len() + more, "file");
    writeln!(out, "<details><summary>{title}: {files}</summary><ul>")?;
    for line in shown {
        writeln!(out, "<li>{}</li>", AsText(line.as_bytes()))?;
    }
    if more > 0 {
        writeln!(out, "<li>and {more} more</li>")?;
    }
    writeln!(out, "</ul></details>")
}

fn files_in(section: usize, totals: &Totals) -> u64 {
    SECTIONS[section].0.iter().map(|&condition| totals.conditions.of(condition)).sum()
}

/// Thousands of doubtful files may come before the first good one.
fn write_section_links(out: &mut dyn Write, totals: &Totals, top: &str) -> io::Result<()> {
    let (mut links, mut before) = (Vec::new(), 0);
    for (section, (_, heading, _)) in SECTIONS.iter().enumerate() {
        let (count, page) = (files_in(section, totals), page_path(1 + before / FILES_PER_PAGE));
        if count > 0 {
            links.push(format!("<a href=\"{top}{page}#part-{section}\">{heading} ({count})</a>"));
        }
        before += count;
    }
    if links.len() > 1 {
        writeln!(out, "<nav><p>Go to: {}</p></nav>", links.join(" "))?;
    }
    Ok(())
}

fn write_page_links(out: &mut dyn Write, this: u64, pages: u64, top: &str) -> io::Result<()> {
    if pages == 1 {
        return Ok(());
    }
    write!(out, "<nav><p>This is page {this} of {pages}. Go to page: ")?;
    for number in (1..=pages).filter(|&number| number != this) {
        write!(out, "<a href=\"{top}{}\">{number}</a> ", page_path(number))?;
    }
    writeln!(out, "</p></nav>")
}

/// Starts a new group, if the `next` file's section or folder is not that of the `last` one.
fn write_headings(
    out: &mut dyn Write,
    totals: &Totals,
    last: Option<&(usize, Vec<u8>)>,
    next: &(usize, Vec<u8>),
) -> io::Result<()> {
    if last == Some(next) {
        return Ok(());
    }
    if last.is_some() {
        writeln!(out, "</div>")?;
    }
    let (section, folder) = next;
    if last.is_none_or(|(last_section, _)| last_section != section) {
        let (_, heading, advice) = SECTIONS[*section];
        let files = text::count(files_in(*section, totals), "file");
        writeln!(out, "<h2 id=\"part-{section}\">{heading}: {files}</h2>\n<p>{advice}</p>")?;
    }
    writeln!(out, "<h3>{}/</h3>\n<div class=\"files\">", AsText(folder))
}

fn write_file(
    out: &mut dyn Write,
    file: &Rescued,
    name: &[u8],
    picture: PagePicture,
    top: &str,
) -> io::Result<()> {
    let (condition, size) = (file.condition.name(), text::size(file.size));
    let date = file.modified().map(|time| time.civil().strftime("%Y-%m-%d %H:%M").to_string());
    let date = date.as_deref().unwrap_or("no date");
    let extension = content::extension_of(name).to_ascii_uppercase();
    let label = AsText(if (1..=5).contains(&extension.len()) { &extension } else { b"FILE" });
    // A video that the browser cannot play stays clear, so that the label shows through.
    let picture = match picture {
        PagePicture::Image { address, orientation } => {
            format!(
                "<img loading=\"lazy\" alt=\"{label}\" class=\"o{orientation}\" src=\"{top}{address}\">"
            )
        }
        PagePicture::Background { address, orientation } => {
            format!(
                "<i class=\"o{orientation}\" style=\"background-image:url({top}{address})\"></i>"
            )
        }
        PagePicture::Video { address } => {
            format!(
                "{label}<video loading=\"lazy\" preload=\"metadata\" muted src=\"{top}{address}\"></video>"
            )
        }
        PagePicture::None => label.to_string(),
    };
    let (address, name) = (AsAddress(&file.path), AsText(name));
    let deleted = if file.is_deleted { ", was deleted" } else { "" };
    write!(out, "<figure class=\"{condition}\"><a href=\"{top}{address}\">{picture}</a>")?;
    write!(out, "<figcaption><bdi>{name}</bdi> <span>{date}</span> ")?;
    write!(out, "<span><b>{condition}</b>, {size}{deleted}</span>")?;
    if let Some(reason) = file.reason.or(file.remark) {
        write!(out, " <small>{}</small>", AsText(text::capitalised(reason).as_bytes()))?;
    }
    writeln!(out, "</figcaption></figure>")
}

/// What shows a file. Each address is from the destination on.
enum PagePicture {
    Image { address: String, orientation: u8 },
    Background { address: String, orientation: u8 },
    Video { address: String },
    None,
}

struct PagePictures<'a> {
    destination: &'a Path,
    /// Where the thumbnails go; `None` if no more are to be saved.
    folder: Option<PathBuf>,
    saved: u64,
    /// How many of each are on this page.
    images: usize,
    videos: usize,
}

impl PagePictures<'_> {
    /// The file's own thumbnail, or else the file itself, which the browser loads and scales once
    /// it comes into view.
    fn of(&mut self, file: &Rescued) -> PagePicture {
        let path = self.destination.join(from_bytes(&file.path));
        let Ok(copy) = File::open(path).and_then(FileDevice::new) else { return PagePicture::None };
        let head = copy.bytes(Span::new(0, copy.len().min(HEAD as u64)));
        let signature = content::signature_of(&head).unwrap_or_default();
        let extension = content::extension_of(&file.path);
        let category = Category::of_extension(extension)
            .or_else(|| Category::of_extension(signature.as_bytes()));
        if matches!(category, Some(Category::Photo | Category::Video))
            && let Some(orientation) = self.save_thumbnail(&copy)
        {
            let address = format!("{WORK_FOLDER}/{THUMBNAILS}/{}.jpg", self.saved);
            return self.image(address, orientation);
        }
        let address = AsAddress(&file.path).to_string();
        let is_avif = extension.eq_ignore_ascii_case(b"avif");
        if is_avif || matches!(signature, "jpg" | "png" | "gif" | "webp" | "bmp") {
            return self.image(address, 1);
        }
        let is_playable = matches!(signature, "mp4" | "mov" | "mkv" | "webm");
        if category == Some(Category::Video) && is_playable && self.videos < VIDEOS_PER_PAGE {
            self.videos += 1;
            return PagePicture::Video { address };
        }
        PagePicture::None
    }

    fn image(&mut self, address: String, orientation: u8) -> PagePicture {
        self.images += 1;
        if self.images <= IMAGES_PER_PAGE {
            PagePicture::Image { address, orientation }
        } else {
            PagePicture::Background { address, orientation }
        }
    }

    /// Returns the thumbnail's orientation, if the file has one and it could be saved.
    fn save_thumbnail(&mut self, copy: &dyn Device) -> Option<u8> {
        let path = self.folder.as_ref()?.join(format!("{}.jpg", self.saved + 1));
        let thumbnail = content::thumbnail(copy)?;
        if std::fs::write(&path, copy.bytes(thumbnail.span)).is_err() {
            let _ = std::fs::remove_file(&path);
            return None;
        }
        self.saved += 1;
        Some(thumbnail.orientation)
    }
}
