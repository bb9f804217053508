//! Setting one field, for the command and the hex view alike: plan, check again, write.
//!
//! This is the one change that need not leave a volume healthy. So instead of a proof it has the
//! findings that it would cause, and its journal is kept, as a repair's is, so that it can be undone.

mod find;
mod outcome;
mod table;

use crate::device::Overlay;
use crate::error::{Error, Result};
use crate::format::Analysis;
use crate::job::address::{self, Address};
use crate::job::image::OpenVolume;
use crate::model::{Field, Kind, NodeId, Time, TimeKind};
use crate::text;
use find::{BYTES, is_called};
pub use outcome::FieldEdit;

/// What `dufs-edit set` is asked for.
pub struct Request<'a> {
    pub address: &'a str,
    pub field: &'a str,
    pub value: &'a str,
    /// Checksums and copies do not follow.
    pub raw: bool,
    /// Chooses between a file and a directory of the same name.
    pub kind: Kind,
}

/// A field's value, to be changed and typed back.
pub fn editable_text(field: &Field) -> String {
    let value = field.value.as_str();
    match value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(text) => text.into(),
        None => value.split(" (").next().unwrap_or(value).trim_end_matches("...").into(),
    }
}

/// A change to the volume as it is shown, before it is checked.
struct Draft {
    image: Overlay,
    field: Field,
    structure: String,
    /// `None` if it is to be read from the changed volume.
    new_value: Option<String>,
    followed: Vec<String>,
}

impl Draft {
    fn of(analysis: &Analysis, structure: String, field: Field) -> Self {
        let image = Overlay::new(analysis.device.clone());
        Self { image, field, structure, new_value: None, followed: Vec::new() }
    }

    /// For a value that is no single field.
    fn named(analysis: &Analysis, structure: String, name: &'static str, value: String) -> Self {
        Self::of(analysis, structure, Field { name, value, ..find::bytes_from(0, 0) })
    }

    fn storing(
        analysis: &Analysis,
        (structure, field): (String, Field),
        typed: &str,
    ) -> Result<Self> {
        let mut draft = Self::of(analysis, structure, field);
        draft.field.store(&mut draft.image, typed)?;
        Ok(draft)
    }

    /// Plain bytes from `offset` on.
    fn of_bytes(analysis: &Analysis, offset: u64, typed: &str) -> Result<Self> {
        let (structure, device) = (analysis.describe(offset), &analysis.device);
        let end = if typed == "zeros" { structure.span.end() } else { device.len() };
        let mut draft =
            Self::storing(analysis, (structure.name, find::bytes_from(offset, end)), typed)?;
        draft.new_value = Some(find::shorten_to_change(&mut draft.field, &draft.image));
        Ok(draft)
    }

    fn of_label(analysis: &Analysis, typed: &str) -> Result<Self> {
        let old = format!("\"{}\"", text::escape(&analysis.volume.label));
        let mut draft = Self::named(analysis, "the volume".into(), "label", old);
        analysis.driver.set_label(analysis, &mut draft.image, typed)?;
        draft.new_value = Some(format!("\"{}\"", text::escape(typed.as_bytes())));
        Ok(draft)
    }

    fn of_time(analysis: &Analysis, node: NodeId, kind: TimeKind, typed: &str) -> Result<Self> {
        let (volume, name) = (&analysis.volume, kind.name());
        let time = Time::parse(typed).ok_or_else(|| {
            let typed = text::escape(typed.as_bytes());
            Error::refused(format!(
                "'{typed}' is not a time; write it like '2024-05-31 12:00', or now"
            ))
        })?;
        let show = |time: Option<Time>| time.map_or("not set".into(), |time| time.to_string());
        let absent = || {
            let (path, format) = (volume.shown(node), volume.format);
            Error::refused(format!(
                "{path} has no '{name}' time in {format}; `stat` lists its fields"
            ))
        };
        let entry =
            analysis.entry_span(node).filter(|_| !volume.is_system(node)).ok_or_else(absent)?;
        let mut bytes = analysis.device.bytes(entry);
        if !analysis.driver.set_time(&mut bytes, kind, time) {
            return Err(absent());
        }
        let mut draft =
            Self::named(analysis, volume.shown(node), name, show(analysis.times(node).get(kind)));
        draft.image.write(entry.start, &bytes);
        let stored = analysis.driver.times(&draft.image, volume, node).get(kind);
        // A format may keep only the day. Any more than that is a year that it cannot hold.
        if stored.is_none_or(|stored| stored.unix().abs_diff(time.unix()) > 25 * 3600) {
            let (format, nearest) = (volume.format, show(stored));
            return Err(Error::refused(format!(
                "{format} cannot store {time}; the nearest is {nearest}"
            )));
        }
        draft.new_value = Some(show(stored));
        Ok(draft)
    }

    /// Updates the checksums over the bytes that differ so far.
    fn with_checksums(mut self, analysis: &Analysis, raw: bool) -> Self {
        for span in if raw { Vec::new() } else { outcome::differences(&self.image) } {
            // No entry is shorter than this, so a run of plain bytes skips none.
            for part in span.chunks(32).take(1024) {
                for name in analysis.driver.update_checksums(analysis, &mut self.image, part.start)
                {
                    if !self.followed.iter().any(|known| known == name) {
                        self.followed.push(name.into());
                    }
                }
            }
        }
        self
    }
}

impl OpenVolume {
    /// Plans to set the field that holds the byte at `offset`, or else plain bytes from there on.
    pub fn plan_set(&self, offset: u64, typed: &str, raw: bool) -> Result<FieldEdit> {
        let analysis = &*self.analysis;
        let structure = analysis.describe(offset);
        let draft = match structure.field_at(offset).cloned() {
            Some(field) => Draft::storing(analysis, (structure.name, field), typed)?,
            None => Draft::of_bytes(analysis, offset, typed)?,
        };
        FieldEdit::check(self, draft.with_checksums(analysis, raw))
    }

    /// Plans to set a field that is given by an address and a name.
    pub fn plan_set_by_name(&self, request: &Request) -> Result<FieldEdit> {
        let analysis = &*self.analysis;
        let draft = match address::parse_as(analysis, self.start, request.address, request.kind)? {
            _ if is_called(BYTES, request.field) => {
                let span = address::locate_exactly(analysis, self.start, request.address)?;
                Draft::of_bytes(analysis, span.start, request.value)?
            }
            Address::Node(node) => self.draft_for_node(node, request)?,
            Address::Offset(_) => self.draft_for_place(request)?,
        };
        FieldEdit::check(self, draft.with_checksums(analysis, request.raw))
    }

    fn draft_for_node(&self, node: NodeId, request: &Request) -> Result<Draft> {
        let (analysis, name) = (&*self.analysis, request.field);
        let mut structures = Vec::from_iter(analysis.entry(node));
        if !structures.iter().flat_map(|it| &it.fields).any(|field| is_called(field.name, name)) {
            if let Some(kind) = TimeKind::ALL.into_iter().find(|kind| is_called(kind.name(), name))
            {
                return Draft::of_time(analysis, node, kind, request.value);
            }
            if node == NodeId::ROOT && is_called("label", name) {
                return Draft::of_label(analysis, request.value);
            }
            if node == NodeId::ROOT {
                structures.extend(find::headers(analysis));
            } else if analysis.volume.numbering.is_some() {
                structures.extend(find::naming_slot(analysis, node));
            }
        }
        let found = find::field_called(&structures, name, None, self.start)?;
        Draft::storing(analysis, found, request.value)
    }

    fn draft_for_place(&self, request: &Request) -> Result<Draft> {
        let analysis = &*self.analysis;
        let span = address::locate_exactly(analysis, self.start, request.address)?;
        let unit = address::unit_number(request.address);
        let links = unit.map_or(Vec::new(), |unit| analysis.driver.table_entries(unit));
        let link = |&at: &u64| find::field_called(&[analysis.describe(at)], request.field, None, 0);
        let mut links = links.iter().filter_map(|at| link(at).ok());
        if let Some(first) = links.next() {
            let mut draft = Draft::storing(analysis, first, request.value)?;
            for (copy, field) in links.filter(|_| !request.raw) {
                field.store(&mut draft.image, request.value)?;
                draft.followed.push(copy);
            }
            return Ok(draft);
        }
        let (structures, byte) =
            (find::structures_in(analysis, span), (span.len == 1).then_some(span.start));
        let found = find::field_called(&structures, request.field, byte, self.start)?;
        Draft::storing(analysis, found, request.value)
    }
}
