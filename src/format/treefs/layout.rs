//! One record: a head, the path, a tail and, for a file, the content.

use crate::device::{Device, Span};
use crate::model::{FieldDef, Kind, Meaning, Time, Times, layout};

layout!(head, 12, little_endian {
    KIND 0 4 Custom(show_kind), "type", "0 for a directory, 1 for a file.";
    PATH_LENGTH 4 8 Number, "path length", "How many bytes the path has.";
});

layout!(tail, 24, little_endian {
    ACCESSED 0 8 UnixTime, "accessed", "Seconds since 1970.";
    MODIFIED 8 8 UnixTime, "modified", "Seconds since 1970.";
    LENGTH 16 8 Number, "size", "How many bytes of content follow. A directory's record has no such field.";
});

pub const HEAD: u64 = head::SIZE as u64;
pub const TIMES: usize = tail::LENGTH.at;

pub fn decode_times(tail: &[u8]) -> Times {
    let [modified, accessed] =
        [tail::MODIFIED, tail::ACCESSED].map(|field| Time::from_unix(field.get(tail) as i64));
    Times { modified, accessed, created: None }
}

fn show_kind(code: u64) -> String {
    format!("{code} ({})", ["directory", "file"].get(code as usize).unwrap_or(&"unknown"))
}

pub fn kind_of(code: u64) -> Option<Kind> {
    [Kind::Dir, Kind::File].get(code as usize).copied()
}

/// Whether both times lie between 1970 and 2106.
pub fn has_times(tail: &[u8]) -> bool {
    [tail::ACCESSED, tail::MODIFIED].iter().all(|time| time.get(tail) >> 32 == 0)
}

/// Where a record lies. Its fields may say otherwise.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Record {
    pub at: u64,
    pub kind: Kind,
    pub path_length: u64,
    pub size: u64,
}

impl Record {
    /// The record at `at`, if it has this kind and path length and all but its content is there.
    pub fn read_as(device: &dyn Device, at: u64, kind: Kind, path_length: u64) -> Option<Self> {
        let record = Self { at, kind, path_length, size: 0 };
        if path_length < 2 || record.content().start > device.len() {
            return None;
        }
        let size =
            if kind == Kind::File { tail::LENGTH.get(&device.bytes(record.tail())) } else { 0 };
        Some(Self { size, ..record })
    }

    /// The record at `at` as its own fields have it.
    pub fn read(device: &dyn Device, at: u64) -> Option<Self> {
        let bytes = device.bytes(Span::new(at, HEAD));
        Self::read_as(device, at, kind_of(head::KIND.get(&bytes))?, head::PATH_LENGTH.get(&bytes))
    }

    pub fn path(&self) -> Span {
        Span::new(self.at + HEAD, self.path_length)
    }

    pub fn path_field(&self) -> FieldDef {
        let help = "The absolute path, with no NUL after it.";
        FieldDef {
            name: "path",
            help,
            at: head::SIZE,
            len: self.path_length as usize,
            meaning: Meaning::Text,
            big_endian: false,
        }
    }

    pub fn tail(&self) -> Span {
        Span::new(
            self.path().end(),
            if self.kind == Kind::File { tail::SIZE } else { TIMES } as u64,
        )
    }

    /// All but the content.
    pub fn header(&self) -> Span {
        Span::between(self.at, self.tail().end())
    }

    pub fn content(&self) -> Span {
        Span::new(self.tail().end(), self.size)
    }

    pub fn end(&self) -> u64 {
        self.content().end()
    }
}

/// All of a record but its content.
pub fn encode(kind: Kind, path: &[u8], times: &[u8; TIMES], size: u64) -> Vec<u8> {
    let size = if kind == Kind::File { tail::LENGTH.encode(size) } else { Vec::new() };
    let head = [head::KIND.encode(kind == Kind::File), head::PATH_LENGTH.encode(path.len() as u64)];
    [&head.concat(), path, times, &size].concat()
}
