//! Making an empty blockfat volume.

use super::geometry::{BLOCK_SIZES, Geometry};
use super::layout::{LAST, MAGIC, entry, fresh_entry, superblock};
use crate::device::Overlay;
use crate::error::{Error, Hint, Result, Setting};
use crate::format::CreateOptions;

pub fn create(request: &CreateOptions) -> Result<Overlay> {
    request.refuse_boot_fields()?;
    let is_counted = request.dialect_among(&["plain", "counted"])? == Some("counted");
    request.refuse_label()?;
    let block_size = request.unit_size.unwrap_or(if request.size < 16 << 20 { 512 } else { 8192 });
    if !BLOCK_SIZES.contains(&block_size) {
        return Err(Error::refused(
            "the block size must be a power of two from 512 to 65536 bytes",
        )
        .hint(Hint::Change(Setting::ClusterSize)));
    }
    let count = u32::try_from(request.size / u64::from(block_size)).unwrap_or(u32::MAX);
    let geometry = Geometry { block_size, count, is_counted };
    if !geometry.is_valid() {
        let least = geometry.offset(3 + u32::from(is_counted));
        if request.size < least {
            let message = format!("blockfat needs at least {least} bytes with this block size");
            return Err(Error::refused(message).hint(Hint::Increase(Setting::Size)));
        }
        return Err(Error::refused("a blockfat volume must have fewer than 2^31 blocks")
            .hint(Hint::Increase(Setting::ClusterSize))
            .or_hint(Hint::Decrease(Setting::Size)));
    }
    let mut image = Overlay::blank(request.size);
    for (field, value) in geometry.words().into_iter().chain([(superblock::SIGNATURE, MAGIC)]) {
        image.write(field.at as u64, &field.encode(value));
    }
    let (root_block, root) = (geometry.root_block(), geometry.units().range.start);
    image.write_table(geometry.offset(1), root + 1, move |block| {
        if block < root_block { geometry.reserved_link(block, is_counted) } else { LAST }
            .to_le_bytes()
    });
    if is_counted {
        let mut record = fresh_entry(true, request.now);
        entry::START.set(&mut record, root);
        image.write(geometry.offset(root_block), &record);
    }
    Ok(image)
}
