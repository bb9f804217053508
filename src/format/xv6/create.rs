//! Making an empty xv6 volume, laid out as mkfs would.

use super::geometry::{Dialect, Geometry, LOG_START, MAX_INODES, STOCK_INODES};
use super::layout::{MAGIC, magic};
use crate::device::Overlay;
use crate::error::{Error, Hint, Result, Setting};
use crate::format::{CreateOptions, inodes};

const STOCK_LOG_BLOCKS: u32 = 30;

pub fn create(request: &CreateOptions) -> Result<Overlay> {
    request.refuse_boot_fields()?;
    let name = request.dialect_among(&Dialect::ALL.map(Dialect::name))?;
    let dialect = Dialect::ALL
        .into_iter()
        .find(|dialect| Some(dialect.name()) == name)
        .unwrap_or(Dialect::Riscv);
    request.refuse_label()?;
    request.require_unit_size(dialect.block_size())?;
    let size = u32::try_from(request.size / dialect.offset(1))
        .ok()
        .filter(|&size| size <= i32::MAX as u32);
    let size = size.ok_or_else(|| {
        Error::refused("xv6 counts at most 2^31 blocks").hint(Hint::Decrease(Setting::Size))
    })?;
    // Inode 0 and the root, the tree that is about to go in, and room for more.
    let wanted = (request.expected_nodes + 2).max((size / 10).into()).max(STOCK_INODES.into());
    let inode_start = LOG_START + if dialect == Dialect::NoLog { 0 } else { STOCK_LOG_BLOCKS };
    let geometry =
        Geometry::of_mkfs(dialect, size, wanted.min(MAX_INODES.into()) as u32, inode_start);
    if !geometry.is_valid() {
        let least = dialect.offset(geometry.data_start + 1);
        return Err(Error::refused(format!("such an xv6 volume needs {least} bytes or more"))
            .hint(Hint::Increase(Setting::Size)));
    }
    let mut image = Overlay::blank(request.size);
    if dialect == Dialect::Riscv {
        image.write(dialect.offset(1), &magic::WORD.encode(MAGIC));
    }
    for (field, value) in geometry.words() {
        image.write(field.span(dialect.words().start).start, &field.encode(value));
    }
    inodes::make_root(&geometry.params(), &mut image);
    Ok(image)
}
