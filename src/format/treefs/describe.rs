//! Naming the bytes of a treefs image.

use std::sync::Arc;

use super::layout::{Record, decode_times, head, tail};
use super::write::TreefsWriter;
use crate::device::{Device, Overlay, Span};
use crate::editor::Writer;
use crate::format::sift::rewrite;
use crate::format::{Analysis, Driver, Scrambler};
use crate::model::{NodeId, Structure, Times, Volume};

pub struct Treefs {
    /// In order, each with its node. A node's number is the place of its record here.
    pub records: Arc<Vec<(Record, NodeId)>>,
    /// The length of the partition or device, if it is in one.
    pub fixed_length: Option<u64>,
}

impl Treefs {
    fn record_of(&self, volume: &Volume, node: NodeId) -> Option<Record> {
        let (record, owner) = self.records.get(volume[node].number as usize)?;
        (*owner == node).then_some(*record)
    }
}

impl Driver for Treefs {
    fn structure_at(&self, analysis: &Analysis, offset: u64) -> Option<Structure> {
        let after = self.records.partition_point(|(record, _)| record.at <= offset);
        let Some(&(record, node)) =
            self.records[..after].last().filter(|(record, _)| offset < record.end())
        else {
            let start = self.records[..after].last().map_or(0, |(record, _)| record.end());
            let end = self
                .records
                .get(after)
                .map_or(analysis.volume.units.range.len.into(), |(record, _)| record.at);
            let gap = Span::between(start, end);
            return gap
                .contains(offset)
                .then(|| Structure::plain("bytes that are not a record", gap));
        };
        if record.content().contains(offset) {
            return Some(Structure::plain("content", record.content()).of(Some(node)));
        }
        let (front, back) =
            (analysis.device.bytes(record.header()), analysis.device.bytes(record.tail()));
        let in_front = head::LAYOUT
            .fields
            .iter()
            .copied()
            .chain([record.path_field()])
            .map(|field| field.decode(record.at, &front));
        let behind = tail::LAYOUT
            .fields
            .iter()
            .filter(|field| field.at < back.len())
            .map(|field| field.decode(record.tail().start, &back));
        let fields = in_front.chain(behind).collect();
        Some(Structure {
            name: format!("record {}", after - 1),
            span: record.header(),
            fields,
            node: Some(node),
            entry: None,
        })
    }

    fn entry_span(&self, analysis: &Analysis, node: NodeId) -> Option<Span> {
        Some(self.record_of(&analysis.volume, node)?.header())
    }

    fn times(&self, image: &dyn Device, volume: &Volume, node: NodeId) -> Times {
        let Some(record) = self.record_of(volume, node) else { return Times::default() };
        decode_times(&image.bytes(record.tail()))
    }

    fn writer(&self, analysis: &Analysis) -> Option<Box<dyn Writer>> {
        Some(Box::new(TreefsWriter::new(
            analysis.device.as_ref(),
            &self.records,
            self.fixed_length,
        )))
    }

    fn metadata(&self, _: &Analysis) -> Vec<Span> {
        self.records.iter().map(|(record, _)| record.header()).collect()
    }

    fn scramble_names(&self, _: &Analysis, image: &mut Overlay, _: &[Span], scrambler: &Scrambler) {
        for (record, _) in self.records.iter() {
            rewrite(image, &[record.path()], |path| scrambler.utf8(path));
        }
    }
}
