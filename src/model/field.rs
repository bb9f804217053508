//! On-disk layouts, declared once and used to decode, encode and label.

use super::{Coding, NodeId, Storage, Time};
use crate::device::{Span, used_length};
use crate::text;

/// How a field's bytes are shown.
#[derive(Debug, Clone, Copy)]
pub enum Meaning {
    Number,
    /// A number that is clearer in hexadecimal: a signature or a set of flags.
    Hex,
    /// The number of a cluster or block.
    Unit,
    /// The number of a record or inode.
    NodeNumber,
    /// Text that ends at the first NUL.
    Text,
    /// Text that is filled up with spaces.
    PaddedText,
    Utf16,
    UnixTime,
    /// Bytes with no structure that we know.
    Raw,
    Custom(fn(u64) -> String),
}

/// One field of a structure. Reading past the end of a slice gives zeros.
#[derive(Debug, Clone, Copy)]
pub struct FieldDef {
    pub name: &'static str,
    /// What the field is for, in a sentence that teaches the format.
    pub help: &'static str,
    pub at: usize,
    pub len: usize,
    pub meaning: Meaning,
    pub big_endian: bool,
}

/// `bytes` as one number, with the highest first.
fn number<'a>(bytes: impl Iterator<Item = &'a u8>) -> u64 {
    bytes.fold(0, |value, &byte| value << 8 | u64::from(byte))
}

impl FieldDef {
    #[inline]
    pub fn slice<'a>(&self, structure: &'a [u8]) -> &'a [u8] {
        structure.get(self.at..self.at + self.len).unwrap_or_default()
    }

    #[inline(always)]
    pub fn get(&self, structure: &[u8]) -> u64 {
        // An arm for each usual length. Copying the bytes into a word would stall the processor
        // wherever the compiler does not know how many they are.
        match (self.slice(structure), self.big_endian) {
            (&[a], _) => a.into(),
            (&[a, b], false) => u16::from_le_bytes([a, b]).into(),
            (&[a, b], true) => u16::from_be_bytes([a, b]).into(),
            (&[a, b, c, d], false) => u32::from_le_bytes([a, b, c, d]).into(),
            (&[a, b, c, d], true) => u32::from_be_bytes([a, b, c, d]).into(),
            (&[a, b, c, d, e, f, g, h], false) => u64::from_le_bytes([a, b, c, d, e, f, g, h]),
            (&[a, b, c, d, e, f, g, h], true) => u64::from_be_bytes([a, b, c, d, e, f, g, h]),
            (bytes, false) => number(bytes.iter().take(8).rev()),
            (bytes, true) => number(bytes.iter().take(8)),
        }
    }

    /// For fields of at most four bytes.
    #[inline(always)]
    pub fn get32(&self, structure: &[u8]) -> u32 {
        self.get(structure) as u32
    }

    /// Stores the low bytes of `value` in a numeric field.
    #[inline]
    pub fn set(&self, structure: &mut [u8], value: impl Into<u64>) {
        let value = value.into();
        if self.big_endian {
            self.set_bytes(structure, &value.to_be_bytes()[8 - self.len..]);
        } else {
            self.set_bytes(structure, &value.to_le_bytes()[..self.len]);
        }
    }

    /// Stores as much of `bytes` as fits, and zeros after it.
    #[inline]
    pub fn set_bytes(&self, structure: &mut [u8], bytes: &[u8]) {
        if let Some(place) = structure.get_mut(self.at..self.at + self.len) {
            crate::device::read_slice(bytes, 0, place);
        }
    }

    pub fn encode(&self, value: impl Into<u64>) -> Vec<u8> {
        let mut bytes = vec![0; self.len];
        Self { at: 0, ..*self }.set(&mut bytes, value);
        bytes
    }

    /// Where this field lies, in a structure that starts at `base`.
    pub fn span(&self, base: u64) -> Span {
        Span::new(base + self.at as u64, self.len as u64)
    }

    #[inline]
    pub fn utf16<'a>(&self, structure: &'a [u8]) -> impl Iterator<Item = u16> + use<'a> {
        let big_endian = self.big_endian;
        let pairs = self.slice(structure).as_chunks::<2>().0.iter();
        pairs.map(move |&p| if big_endian { u16::from_be_bytes(p) } else { u16::from_le_bytes(p) })
    }

    /// A text field up to its first NUL.
    pub fn text<'a>(&self, structure: &'a [u8]) -> &'a [u8] {
        self.slice(structure).split(|&byte| byte == 0).next().unwrap_or_default()
    }

    fn show(&self, structure: &[u8]) -> String {
        let value = self.get(structure);
        match self.meaning {
            Meaning::Unit | Meaning::NodeNumber if value == u64::from(u32::MAX) => "none".into(),
            Meaning::Number | Meaning::Unit | Meaning::NodeNumber => value.to_string(),
            Meaning::Hex => format!("{value:#0width$x}", width = 2 + 2 * self.len),
            Meaning::Text | Meaning::PaddedText => {
                format!("\"{}\"", text::escape(self.text(structure)))
            }
            Meaning::Utf16 => {
                let units = self.utf16(structure).take_while(|&unit| unit != 0 && unit != 0xFFFF);
                let mut name = Vec::new();
                text::push_utf16(&mut name, &units.collect::<Vec<_>>());
                format!("\"{}\"", text::escape(&name))
            }
            Meaning::UnixTime => {
                Time::from_unix(value as i64).map_or(value.to_string(), |time| time.to_string())
            }
            Meaning::Raw => match self.slice(structure) {
                bytes if used_length(bytes) == 0 => "zeros".into(),
                bytes if bytes.len() <= 12 => text::hex(bytes),
                bytes => format!("{}...", text::hex(&bytes[..12])),
            },
            Meaning::Custom(show) => show(value),
        }
    }

    /// The field as found in `structure`, which starts at `base`.
    pub fn decode(&self, base: u64, structure: &[u8]) -> Field {
        let number = self.get32(structure);
        let target = match self.meaning {
            Meaning::Unit => Some(Target::Unit(number)),
            Meaning::NodeNumber => Some(Target::NodeNumber(number)),
            _ => None,
        };
        let (name, help) = (self.name, self.help);
        let coding =
            Coding { meaning: self.meaning, big_endian: self.big_endian, storage: Storage::Whole };
        Field { name, help, span: self.span(base), value: self.show(structure), target, coding }
    }
}

pub struct Layout {
    pub size: usize,
    pub fields: &'static [FieldDef],
}

/// Declares a module with a `FieldDef` constant per field, `SIZE` and `LAYOUT`.
macro_rules! layout {
    ($(#[$doc:meta])* $module:ident, $size:expr, $order:ident {
        $($field:ident $at:literal $len:literal $meaning:expr, $name:literal, $help:literal;)*
    }) => {
        $(#[$doc])*
        pub mod $module {
            #[allow(unused_imports)]
            use super::*;
            use $crate::model::{FieldDef, Layout, Meaning::*};

            pub const SIZE: usize = $size;
            $(pub const $field: FieldDef = FieldDef {
                name: $name,
                help: $help,
                at: $at,
                len: $len,
                meaning: $meaning,
                big_endian: $crate::model::layout!(@$order),
            };)*
            pub const LAYOUT: Layout = Layout { size: SIZE, fields: &[$($field),*] };
        }
    };
    (@big_endian) => { true };
    (@little_endian) => { false };
}
pub(crate) use layout;

/// What a pointer field leads to. It may well not exist.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Target {
    /// The content of a unit.
    Unit(u32),
    /// The record or inode with this number.
    NodeNumber(u32),
    /// An offset in the volume, such as the next entry of a table.
    Offset(u64),
}

/// A decoded field.
#[derive(Debug, Clone)]
pub struct Field {
    pub name: &'static str,
    pub help: &'static str,
    pub span: Span,
    /// Safe to print.
    pub value: String,
    pub target: Option<Target>,
    pub coding: Coding,
}

/// What an entry of an allocation table or a bitmap stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TableEntry {
    /// The entry of this unit. Its first field is the link to the next.
    Link(u32),
    /// A byte with a bit for each of eight units or inodes, lowest first. A set bit means in use.
    Bits { noun: &'static str, first: u32 },
}

/// A decoded structure: a header, a table entry, a directory slot, or a stretch of plain bytes.
#[derive(Debug, Clone)]
pub struct Structure {
    pub name: String,
    pub span: Span,
    /// In order of offset. Empty for plain bytes.
    pub fields: Vec<Field>,
    /// The file or directory that it describes or belongs to.
    pub node: Option<NodeId>,
    /// Lets a diff fold a run of entries into one change.
    pub entry: Option<TableEntry>,
}

impl Structure {
    pub fn plain(name: impl Into<String>, span: Span) -> Self {
        Self { name: name.into(), span, fields: Vec::new(), node: None, entry: None }
    }

    /// Decodes `layout` at `base`. Bytes that no field claims become "unused" fields.
    pub fn decode(
        name: impl Into<String>,
        layout: &Layout,
        device: &dyn crate::device::Device,
        base: u64,
    ) -> Self {
        let span = Span::new(base, layout.size as u64);
        let bytes = device.bytes(span);
        let mut fields: Vec<Field> = layout.fields.iter().map(|f| f.decode(base, &bytes)).collect();
        let claimed = Span::merged(fields.iter().map(|field| field.span).collect());
        for (gap, _) in span.split_by(&claimed).into_iter().filter(|(_, claimed)| !claimed) {
            let unused = FieldDef {
                name: "unused",
                help: "No field is defined here.",
                at: (gap.start - base) as usize,
                len: gap.len as usize,
                meaning: Meaning::Raw,
                big_endian: false,
            };
            fields.push(unused.decode(base, &bytes));
        }
        fields.sort_by_key(|field| field.span);
        Self { fields, ..Self::plain(name, span) }
    }

    pub fn of(self, node: Option<NodeId>) -> Self {
        Self { node, ..self }
    }

    pub fn in_table(self, entry: TableEntry) -> Self {
        Self { entry: Some(entry), ..self }
    }

    pub fn field_at(&self, offset: u64) -> Option<&Field> {
        self.fields.iter().find(|field| field.span.contains(offset))
    }

    /// The decoded form of `def`, for a format to refine its value or target.
    pub fn field_mut(&mut self, def: &FieldDef) -> Option<&mut Field> {
        let span = def.span(self.span.start);
        self.fields.iter_mut().find(|field| field.span == span)
    }
}
