//! What `stat` and `cat` make of a path or an address.

use std::io::Write;
use std::path::Path;

use super::arguments::{InspectArguments, PlaceArgument};
use super::open::{note_if_damaged, only_volume, open_image, volume_at};
use super::output::Output;
use super::{bytes, stat, whois};
use crate::device::{CHUNK, Span};
use crate::error::{Error, Result};
use crate::job::address::{self, Address};
use crate::job::image::{Image, OpenVolume};
use crate::model::{Kind, NodeId};
use crate::ui::cli::Done;

enum Place {
    Node(Box<OpenVolume>, NodeId),
    /// An address that stands for no file, with its volume unless it is a sector of the image.
    Bytes(Option<Box<OpenVolume>>, String),
}

fn find(arguments: &InspectArguments, image: &Image, place: &PlaceArgument) -> Result<Place> {
    let mut typed = place.path.clone();
    if let Some(number) = place.number {
        typed.push(format!(" {number}"));
    }
    let (text, kind) = (typed.to_string_lossy().into_owned(), arguments.kind.unwrap_or(Kind::File));
    if address::sector(&text).is_some() && text.contains(' ') {
        return Ok(Place::Bytes(None, text));
    }
    let opened = Box::new(only_volume(arguments, image)?);
    // A file may be called "2024" or "block7".
    match opened.analysis.lookup(typed.as_encoded_bytes(), kind) {
        Ok(node) => Ok(Place::Node(opened, node)),
        Err(error) if address::is_path(&text) => Err(error),
        // A bare number is more likely a mistyped name than an offset.
        Err(error) if text.bytes().all(|byte| byte.is_ascii_digit()) => Err(error),
        Err(_) => match address::parse(&opened.analysis, opened.start, &text)? {
            Address::Node(node) => Ok(Place::Node(opened, node)),
            Address::Offset(_) => Ok(Place::Bytes(Some(opened), text)),
        },
    }
}

/// A cluster or a sector stands for the file that has it. If none does, this is `whois`.
pub fn stat(
    arguments: &InspectArguments,
    path: &Path,
    place: &PlaceArgument,
    out: &mut Output,
) -> Done {
    let image = open_image(arguments, path)?;
    let (opened, text) = match find(arguments, &image, place)? {
        Place::Node(opened, node) => return stat::stat(&opened, node, out),
        Place::Bytes(Some(opened), text) => (Some(*opened), text),
        Place::Bytes(None, text) => {
            let disk = image.find_volumes(&arguments.selection())?;
            let location = address::volume_of(&disk, &text).ok();
            (location.map(|it| volume_at(arguments, &image, it)).transpose()?, text)
        }
    };
    let owner = |opened: &OpenVolume| {
        let (analysis, volume) = (&opened.analysis, &opened.analysis.volume);
        let span = address::locate_exactly(analysis, opened.start, &text).ok()?;
        volume.owner_of(volume.units.at(span.start)?).filter(|&node| !volume.is_system(node))
    };
    match opened.as_ref().and_then(|opened| Some((opened, owner(opened)?))) {
        Some((opened, node)) => {
            if address::sector(&text).is_some() {
                note_if_damaged(opened);
            }
            stat::stat(opened, node, out)
        }
        None => whois::explain(arguments, &image, &text, out),
    }
}

/// An inode stands for its file's content, and a cluster or a sector for its own bytes.
pub fn cat(
    arguments: &InspectArguments,
    path: &Path,
    place: &PlaceArgument,
    out: &mut Output,
) -> Done {
    let image = open_image(arguments, path)?;
    let wanted = match find(arguments, &image, place)? {
        Place::Node(opened, node) => return bytes::cat(&opened.analysis, node, out),
        Place::Bytes(Some(opened), text) if address::unit_number(&text).is_some() => {
            let span = address::locate_exactly(&opened.analysis, opened.start, &text)?;
            // As in a file, a block that a committed log replaces comes from the log.
            let start = opened.analysis.replayed_from(span.start).unwrap_or(span.start);
            Span::new(start, span.len).shifted(opened.start)
        }
        Place::Bytes(_, text) => address::sector(&text).ok_or_else(|| {
            let text = crate::text::escape(text.as_bytes());
            Error::not_found(format!("{text} is not a file; `hex --at` shows the bytes there"))
        })?,
    };
    let present = bytes::within(wanted, image.device.len(), "the image")?;
    for chunk in present.chunks(CHUNK) {
        let bytes = image.device.bytes(chunk);
        image.device.require_present()?;
        out.write_all(&bytes)?;
    }
    out.flush()?;
    bytes::warn_of_unreadable(&image, present)
}
