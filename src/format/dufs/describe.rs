//! Naming the bytes of a DUFS volume.

use super::geometry::Geometry;
use super::layout::{
    encode_name, header, link, list_head, list_slot, name_fault, record, stamp, time_at,
};
use super::resize::DufsResizer;
use super::write::DufsWriter;
use crate::device::{Device, Overlay, Span};
use crate::editor::Writer;
use crate::editor::resize::Resizer;
use crate::error::{Error, Hint, Result};
use crate::format::{Analysis, Driver, Scrambler};
use crate::model::{
    FieldDef, NodeId, Structure, TableEntry, Target, Time, TimeKind, Times, Volume,
};

pub struct Dufs {
    pub geometry: Geometry,
    pub baked: bool,
}

impl Dufs {
    fn table_entry(&self, analysis: &Analysis, offset: u64) -> Structure {
        let geometry = self.geometry;
        let cluster = ((offset - geometry.link_at(0)) / link::SIZE as u64) as u32;
        let name = format!("table entry of cluster {cluster}");
        let mut entry = Structure::decode(
            name,
            &link::LAYOUT,
            analysis.device.as_ref(),
            geometry.link_at(cluster),
        );
        let is_free =
            entry.field_mut(&link::NEXT).is_some_and(|next| next.target == Some(Target::Unit(0)));
        for field in &mut entry.fields {
            field.target = match field.target {
                _ if is_free => None,
                Some(Target::Unit(to)) => {
                    (to < geometry.count).then(|| Target::Offset(geometry.link_at(to)))
                }
                other => other,
            };
        }
        if is_free && let Some(next) = entry.field_mut(&link::NEXT) {
            next.value = "0 (free)".into();
        }
        entry.of(analysis.volume.owner_of(cluster)).in_table(TableEntry::Link(cluster))
    }

    fn list_word(analysis: &Analysis, offset: u64) -> Option<Structure> {
        let volume = &analysis.volume;
        let dir = volume.owner_of(volume.units.at(offset)?).filter(|&id| volume[id].is_dir())?;
        let position = volume.position_in(dir, offset)?;
        let (slot, base) = (position / 4, offset - position % 4);
        let structure = match slot {
            0 => Structure::decode(
                "directory list",
                &list_head::LAYOUT,
                analysis.device.as_ref(),
                base,
            ),
            _ if slot > volume.children(dir).len() as u64
                && analysis.device.is_zero(Span::new(base, 4)) =>
            {
                Structure::plain(format!("unused directory slot {slot}"), Span::new(base, 4))
            }
            _ => Structure::decode(
                format!("directory slot {slot}"),
                &list_slot::LAYOUT,
                analysis.device.as_ref(),
                base,
            ),
        };
        Some(structure.of(Some(dir)))
    }
}

impl Driver for Dufs {
    fn structure_at(&self, analysis: &Analysis, offset: u64) -> Option<Structure> {
        let (geometry, device) = (self.geometry, analysis.device.as_ref());
        if offset < header::SIZE as u64 {
            Some(Structure::decode("header", &header::LAYOUT, device, 0))
        } else if geometry.links().contains(offset) {
            Some(self.table_entry(analysis, offset))
        } else if geometry.records().contains(offset) {
            let number = ((offset - geometry.record_at(0)) / record::SIZE as u64) as u32;
            let span = geometry.record_span(number);
            let node = if device.is_zero(span) { None } else { analysis.node_numbered(number) };
            let name = format!("{}record {number}", if node.is_some() { "" } else { "free " });
            Some(Structure::decode(name, &record::LAYOUT, device, span.start).of(node))
        } else {
            Self::list_word(analysis, offset)
        }
    }

    fn entry_span(&self, analysis: &Analysis, node: NodeId) -> Option<Span> {
        Some(self.geometry.record_span(analysis.volume[node].number))
    }

    fn span_outside_model(&self, target: Target) -> Option<Span> {
        let Target::NodeNumber(number) = target else { return None };
        (number < self.geometry.count).then(|| self.geometry.record_span(number))
    }

    fn times(&self, image: &dyn Device, volume: &Volume, node: NodeId) -> Times {
        let at = self.geometry.record_at(volume[node].number);
        let bytes = image.bytes(Span::new(at, record::SIZE as u64));
        Times {
            modified: time_at(&record::EDITED_DATE, &bytes),
            accessed: None,
            created: time_at(&record::CREATED_DATE, &bytes),
        }
    }

    fn resizer<'a>(&'a self, analysis: &'a Analysis) -> Result<Box<dyn Resizer + 'a>> {
        Ok(Box::new(DufsResizer { analysis, geometry: self.geometry }))
    }

    fn writer(&self, analysis: &Analysis) -> Option<Box<dyn Writer>> {
        Some(Box::new(DufsWriter::new(self.geometry, &analysis.volume, self.baked)))
    }

    fn why_read_only(&self) -> Option<Error> {
        self.baked
            .then(|| Error::refused("the volume is baked, and so read-only").hint(Hint::Unbake))
    }

    fn can_bake(&self) -> bool {
        true
    }

    fn table_entries(&self, unit: u32) -> Vec<u64> {
        vec![self.geometry.link_at(unit)]
    }

    fn set_label(&self, _: &Analysis, image: &mut Overlay, label: &str) -> Result<()> {
        if let Some(fault) = name_fault(&header::NAME, label.as_bytes()) {
            return Err(Error::refused(format!("the label {fault}; choose another")));
        }
        for (field, base) in [(header::NAME, 0), (record::NAME, self.geometry.record_at(0))] {
            image.write(field.span(base).start, &encode_name(&field, label.as_bytes()));
        }
        Ok(())
    }

    fn set_time(&self, entry: &mut [u8], kind: TimeKind, time: Time) -> bool {
        let date = match kind {
            TimeKind::Modified => record::EDITED_DATE,
            TimeKind::Created => record::CREATED_DATE,
            TimeKind::Accessed => return false,
        };
        FieldDef { len: 4, ..date }.set_bytes(entry, &stamp(time));
        true
    }

    fn metadata(&self, analysis: &Analysis) -> Vec<Span> {
        self.structures(analysis)
    }

    fn scramble_names(&self, _: &Analysis, image: &mut Overlay, _: &[Span], scrambler: &Scrambler) {
        self.scramble(image, scrambler);
    }
}
