//! Parts that the views are drawn from. All of them accept an area of any size.

mod cells;
mod list;
mod outline;
mod pane;
mod sheet;

pub use cells::{fit, fit_end, percent, width};
pub use list::{ScrollingList, scrolled};
pub use outline::{FoldingList, FoldingRow};
pub use pane::{above, beside, caption, framed, gauge, justify, pane, put, scrollbar, shares};
pub use sheet::{Pager, Sheet};
