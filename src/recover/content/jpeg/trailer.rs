//! What cameras write after a picture's end.

use crate::device::{Device, Span};
use crate::recover::content::reader::{Checked, FileReader, require};
use crate::recover::content::{FileType, HEAD, ends_like, is_padded_from, iso};
use crate::recover::destroyed::SECTOR;

/// Phones write about ten blocks.
const MOST_BLOCKS: u64 = 256;

/// Where the file ends whose pictures end at `at`, and whether it is a motion photo.
pub fn walk(reader: &mut FileReader, at: u64) -> Checked<(u64, bool)> {
    // A video that starts on a sector is the next file.
    let has_video = !at.is_multiple_of(SECTOR) && starts_video(reader, at);
    let at = if has_video { iso::embedded(reader, at)? } else { at };
    let Some((blocks, end)) = samsung_blocks(reader, at) else { return Ok((at, has_video)) };
    let mut videos = blocks.into_iter().filter_map(|block| {
        reader.vouch_at(block);
        samsung_data(reader, block).filter(|&data| starts_video(reader, data))
    });
    let video = videos.next();
    if let Some(video) = video {
        iso::embedded(reader, video)?;
    }
    reader.vouch_at(end - 1);
    Ok((end, has_video || video.is_some()))
}

fn starts_video(reader: &mut FileReader, at: u64) -> bool {
    FileType::of(reader.up_to(at, HEAD as u64)) == Some(FileType::Iso)
}

/// Where the data of the block at `at` of a Samsung trailer starts, if there is such a block. It
/// has two zeros, a type, the length of a name, and the name.
pub fn samsung_data(reader: &mut FileReader, at: u64) -> Option<u64> {
    let [0, 0, _, _, len @ 4..=64, 0, 0, 0] = reader.array(at).ok()? else { return None };
    let name = reader.bytes(at + 8, len.into()).ok()?;
    name.iter().all(u8::is_ascii_graphic).then_some(at + 8 + u64::from(len))
}

/// The blocks of the Samsung trailer at `start`, and its end. A directory after the blocks gives
/// the distance back to each.
fn samsung_blocks(reader: &mut FileReader, start: u64) -> Option<(Vec<u64>, u64)> {
    let mut from = samsung_data(reader, start)?;
    loop {
        let Ok(directory) = reader.search(start, from, b"SEFH") else {
            reader.suspect(start);
            return None;
        };
        match samsung_directory(reader, directory) {
            Ok((blocks, end)) if blocks.contains(&start) => return Some((blocks, end)),
            // This is the trailer of a later photo.
            Ok(_) => {
                reader.suspect(start);
                return None;
            }
            Err(_) => from = directory + 1,
        }
    }
}

fn samsung_directory(reader: &mut FileReader, at: u64) -> Checked<(Vec<u64>, u64)> {
    let count = reader.little(at + 8, 4)?;
    let entries = Span::new(at + 12, 12 * count);
    require(count <= MOST_BLOCKS && reader.has(entries.end() + 4, b"SEFT"), at)?;
    let block = |entry: Span| Ok(at.saturating_sub(reader.little(entry.start + 4, 4)?));
    Ok((entries.chunks(12).map(block).collect::<Checked<_>>()?, entries.end() + 8))
}

/// Whether the bytes of `file` after a picture that ends at `len` look like the rest of an older,
/// longer picture: they start with the padding that a driver adds, and end with an end mark. A
/// preview that the camera added has that end too, but also a frame header.
pub fn is_rest_of_older_picture(file: &dyn Device, len: u64) -> bool {
    let reader = &mut FileReader::new(file);
    is_padded_from(file, len)
        && ends_like(FileType::Jpeg, reader.up_to(file.len().saturating_sub(2), 2))
        && reader.find(Span::between(len, file.len()), b"\xFF\xC0").is_err()
}
