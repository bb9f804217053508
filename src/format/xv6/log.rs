//! The log: a committed transaction is part of the volume, so it is replayed before any check.

use std::sync::Arc;

use super::geometry::{Geometry, LOG_START};
use super::layout::{log_head, log_home};
use crate::device::{Device, Overlay, Shared, Span};
use crate::model::{Action, Code, Extent, Finding, Fix, Runs, Structure, Target};
use crate::text;

fn header(geometry: &Geometry) -> Span {
    geometry.blocks(LOG_START, LOG_START + geometry.log_blocks().min(1))
}

/// The volume as it will be once the log is replayed, and what there is to say about the log.
pub fn replay(device: &Shared, geometry: &Geometry) -> (Shared, Option<Finding>) {
    let header = header(geometry);
    let bytes = device.bytes(header);
    let count = log_head::COUNT.get32(&bytes);
    if count == 0 {
        return (device.clone(), None);
    }
    let homes = bytes.chunks(log_home::SIZE).skip(1).map(|word| log_home::BLOCK.get32(word));
    let homes: Vec<u32> = homes.take(count.min(geometry.log_blocks() - 1) as usize).collect();
    let clear = Action::set(&log_head::COUNT, header.start, 0u32);
    let stray = homes.iter().find(|home| !(geometry.inode_start..geometry.size).contains(home));
    let fault = match stray {
        _ if homes.len() != count as usize => Some(format!(
            "counts {} blocks, but the log has room for {}",
            count as i32,
            homes.len()
        )),
        Some(home) => Some(format!("names block {home}, which no transaction can write")),
        None => None,
    };
    let span = log_head::COUNT.span(header.start);
    if let Some(fault) = fault {
        let finding = Finding::new(Code::LogDamaged, format!("the log's header {fault}"));
        return (
            device.clone(),
            Some(finding.at(span).fix(Fix::new("empty the log without replaying it", [clear]))),
        );
    }
    let mut replayed = Overlay::new(device.clone());
    let mut actions = Vec::new();
    for (copy, &home) in (LOG_START + 1..).zip(&homes) {
        let (from, to) = (geometry.blocks(copy, copy + 1), geometry.dialect.offset(home));
        replayed.copy(from, to);
        actions.push(Action::Copy { from, to });
    }
    actions.push(clear);
    let homes = Extent::merged(homes.into_iter().map(Extent::unit)).listed();
    let message = format!(
        "the log holds a committed transaction of {}: {homes}",
        text::count(count, "block")
    );
    let finding =
        Finding::new(Code::LogPending, message).at(span).fix(Fix::new("replay it", actions));
    (Arc::new(replayed), Some(finding))
}

pub fn structure_at(device: &dyn Device, geometry: &Geometry, offset: u64) -> Option<Structure> {
    let header = header(geometry);
    if !geometry.blocks(LOG_START, geometry.inode_start).contains(offset) {
        return None;
    }
    if !header.contains(offset) {
        let block = (offset / header.len) as u32;
        return Some(Structure::plain(
            format!("log block {}", block - LOG_START - 1),
            geometry.blocks(block, block + 1),
        ));
    }
    let Some(place) = ((offset - header.start) / log_home::SIZE as u64).checked_sub(1) else {
        return Some(Structure::decode("log header", &log_head::LAYOUT, device, header.start));
    };
    let base = offset - offset % log_home::SIZE as u64;
    let mut home =
        Structure::decode(format!("home of log block {place}"), &log_home::LAYOUT, device, base);
    let block = log_home::BLOCK.get32(&device.bytes(home.span));
    home.field_mut(&log_home::BLOCK)?.target = (block > 0 && block < geometry.size)
        .then(|| Target::Offset(geometry.dialect.offset(block)));
    Some(home)
}
