//! Making an empty xv6 volume, laid out as mkfs would.

use super::geometry::{Dialect, Geometry, MAX_INODES, STOCK_INODES, STOCK_LOG_BLOCKS};
use super::layout::{MAGIC, magic};
use super::variant::{self, LARGE_FILES_DIRECT, STOCK_DIRECT};
use crate::device::Overlay;
use crate::error::{Error, Hint, Result, Setting};
use crate::format::{CreateOptions, inodes};

/// What a dialect such as `riscv,large-files,log=60` asks for.
struct DialectOptions {
    dialect: Dialect,
    direct: usize,
    log_blocks: u32,
}

fn parse_dialect(text: &str) -> Result<DialectOptions> {
    let (mut dialect, mut direct, mut log_blocks) = (None, STOCK_DIRECT, None);
    for word in text.split(',') {
        let layout = Dialect::ALL.into_iter().find(|dialect| dialect.name() == word);
        let log_size = word.strip_prefix("log=").and_then(|number| number.parse::<u32>().ok());
        match word {
            _ if layout.is_some() && dialect.is_none() => dialect = layout,
            _ if log_size.is_some() => log_blocks = log_size,
            "large-files" => direct = LARGE_FILES_DIRECT,
            // Its kernel reads a stock volume, and any volume may have links.
            "symlinks" => {}
            _ => {
                let layouts = Dialect::ALL.map(Dialect::name).join(", ");
                return Err(Error::refused(format!(
                    "xv6 has no dialect '{text}'; choose from {layouts}, and add any of \
                     large-files, symlinks and log=BLOCKS after commas"
                )));
            }
        }
    }
    let dialect = dialect.unwrap_or(Dialect::Riscv);
    let refuse = |why: String| Err(Error::refused(why).hint(Hint::Change(Setting::Dialect)));
    let longest = dialect.longest_log();
    let log_blocks = match (dialect, log_blocks) {
        (Dialect::NoLog, None) => 0,
        (Dialect::NoLog, Some(_)) => return refuse("the no-log layout has no log".into()),
        (_, None) => STOCK_LOG_BLOCKS,
        (_, Some(blocks)) if (2..=longest).contains(&blocks) => blocks,
        (_, Some(_)) => return refuse(format!("such a log has from 2 to {longest} blocks")),
    };
    Ok(DialectOptions { dialect, direct, log_blocks })
}

pub fn create(request: &CreateOptions) -> Result<Overlay> {
    request.refuse_boot_fields()?;
    let DialectOptions { dialect, direct, log_blocks } =
        parse_dialect(request.dialect.unwrap_or("riscv"))?;
    request.refuse_label()?;
    request.require_unit_size(dialect.block_size())?;
    let Ok(size) = i32::try_from(request.size / dialect.offset(1)).map(i32::unsigned_abs) else {
        let error = Error::refused("xv6 counts at most 2^31 blocks");
        return Err(error.hint(Hint::Decrease(Setting::Size)));
    };
    // Inode 0 and the root, the tree that is about to go in, and room for more.
    let wanted = (request.expected_nodes + 2).max((size / 10).into()).max(STOCK_INODES.into());
    let inodes = wanted.min(MAX_INODES.into()) as u32;
    let geometry = Geometry::of_mkfs(dialect, size, inodes, log_blocks);
    if !geometry.is_valid() {
        let least = dialect.offset(geometry.data_start + 1 + geometry.blocks_after_data());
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
    inodes::make_root(&variant::with_direct(geometry.params(), direct), &mut image);
    Ok(image)
}
