//! Making an empty inodefs volume.

use super::geometry::{Geometry, INODES_PER_BLOCK, MAX_BITS, STOCK_DATA_START, blocks};
use super::layout::{BLOCK, INODE_START};
use crate::device::Overlay;
use crate::error::{Error, Hint, Result, Setting};
use crate::format::{CreateOptions, inodes};

/// What a user should know about the volume that `request` makes.
pub fn advice(request: &CreateOptions) -> Option<&'static str> {
    let is_table = request.format == "inodefs" && request.dialect != Some("overlay");
    is_table
        .then_some("this is the table dialect; the original program opens only --dialect overlay")
}

pub fn create(request: &CreateOptions) -> Result<Overlay> {
    request.refuse_boot_fields()?;
    let is_overlaid = request.dialect_among(&["table", "overlay"])? == Some("overlay");
    request.refuse_label()?;
    request.require_unit_size(BLOCK as u32)?;
    let size = u32::try_from(request.size / BLOCK).unwrap_or(u32::MAX);
    let inodes = if is_overlaid { 0 } else { (request.expected_nodes + 1).max((size / 2).into()) };
    let table_end = INODE_START + (inodes.min(MAX_BITS.into()) as u32).div_ceil(INODES_PER_BLOCK);
    let geometry = Geometry { is_overlaid, size, data_start: table_end.max(STOCK_DATA_START) };
    if !geometry.is_valid() {
        let [least, most] = [1, MAX_BITS].map(|data| blocks(0, geometry.data_start + data).len);
        if request.size < least {
            let message = format!("inodefs needs {least} bytes or more");
            return Err(Error::refused(message).hint(Hint::Increase(Setting::Size)));
        }
        let message =
            format!("inodefs has at most {MAX_BITS} data blocks, which makes {most} bytes in all");
        return Err(Error::refused(message).hint(Hint::Decrease(Setting::Size)));
    }
    let mut image = Overlay::blank(request.size);
    for (field, value) in geometry.words() {
        image.write(field.at as u64, &field.encode(value));
    }
    inodes::make_root(&geometry.params(), &mut image);
    Ok(image)
}
