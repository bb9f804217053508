//! A box: a length, a name, and a body that may hold more boxes.

use crate::device::Span;
use crate::recover::content::reader::{Checked, FileReader, require};

/// No file is longer, which keeps sums of lengths from overflowing.
pub const LONGEST: u64 = 1 << 48;

pub struct MediaBox {
    pub name: [u8; 4],
    pub body: Span,
    /// It states no length, and runs to the end of the file.
    pub is_open: bool,
}

impl MediaBox {
    pub fn at(reader: &mut FileReader, at: u64) -> Checked<Self> {
        let name = reader.array(at + 4)?;
        let (header, len) = match reader.big(at, 4)? {
            1 => (16, reader.big(at + 8, 8)?),
            len => (8, len),
        };
        // Android writes "????" until it knows the length of the data.
        let is_unknown =
            matches!(len, 0x3F3F_3F3F | 0x3F3F_3F3F_3F3F_3F3F | 0xFFFF_FFFF | u64::MAX);
        let len = if is_unknown && &name == b"mdat" { 0 } else { len };
        require(len == 0 || (header..LONGEST).contains(&len), at + header)?;
        Ok(Self { name, body: Span::between(at + header, at + len), is_open: len == 0 })
    }
}

/// The bodies of the boxes called `name` among those that fill `parent`.
pub fn children(reader: &mut FileReader, parent: Span, name: &[u8; 4]) -> Checked<Vec<Span>> {
    let (mut at, mut found) = (parent.start, Vec::new());
    while at + 8 <= parent.end() {
        let child = MediaBox::at(reader, at)?;
        require(!child.is_open && child.body.end() <= parent.end(), child.body.start)?;
        reader.vouch_at(at + 4);
        if &child.name == name {
            found.push(child.body);
        }
        at = child.body.end();
    }
    Ok(found)
}

/// The body of the first box at `path` below `parent`.
pub fn find(reader: &mut FileReader, mut parent: Span, path: &[&[u8; 4]]) -> Checked<Option<Span>> {
    for name in path {
        let Some(&child) = children(reader, parent, name)?.first() else { return Ok(None) };
        parent = child;
    }
    Ok(Some(parent))
}
