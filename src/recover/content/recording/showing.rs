//! The order in which pictures are shown. A B-frame is stored after a picture that is shown later.
//!
//! Each picture has the low bits of its picture order count, which starts again at each IDR
//! picture. Stored as 0, 8, 4, 2, 6, five pictures are shown 1st, 5th, 3rd, 2nd and 4th.

use super::picture::Picture;
use super::slice::VideoCodec;

#[derive(Default)]
pub struct ShowingOrder {
    /// For each picture, a number that grows with the time at which it is shown.
    counts: Vec<i64>,
    /// The pictures at which a player can start, counted from 1.
    pub key_frames: Vec<u32>,
    /// Where the counts started again, and the count of the last reference picture since then.
    base: i64,
    anchor: i64,
    is_half_frame: bool,
}

impl ShowingOrder {
    /// Whether `picture` is the second field of the last one. The two are one sample.
    pub fn joins(&mut self, picture: &Picture) -> bool {
        std::mem::take(&mut self.is_half_frame) && picture.slice.is_field
    }

    pub fn add(&mut self, picture: &Picture) {
        /// More than the counts between two IDR pictures can reach.
        const PERIOD: i64 = 1 << 40;
        let slice = picture.slice;
        if slice.is_idr {
            (self.base, self.anchor) = (self.base + PERIOD, 0);
        }
        let count = match slice.order.zip(picture.syntax.order_width) {
            Some((low_bits, width)) => {
                let range = 1 << width;
                let step = (i64::from(low_bits) - self.anchor).rem_euclid(range);
                self.anchor + if step > range / 2 { step - range } else { step }
            }
            None => self.anchor + 1,
        };
        if slice.is_reference || slice.order.is_none() {
            self.anchor = count;
        }
        self.counts.push(self.base + count);
        self.is_half_frame = slice.is_field;
        // Cameras that write few IDR pictures repeat their settings where a player can start.
        let is_h265_key = slice.is_intra && picture.syntax.codec == VideoCodec::H265;
        let is_announced = picture.slice_data.start > picture.span.start + 4;
        if slice.is_idr || is_h265_key || slice.is_intra && (is_announced || self.counts.len() == 1)
        {
            self.key_frames.push(self.counts.len() as u32);
        }
    }

    /// For each of the first `count` pictures, how many places later it is shown than it is stored.
    pub fn delays(&self, count: usize) -> Vec<i32> {
        let mut shown: Vec<u32> = (0..count as u32).collect();
        shown.sort_by_key(|&stored| self.counts[stored as usize]);
        let mut delays = vec![0; count];
        for (place, stored) in (0..).zip(shown) {
            delays[stored as usize] = place - stored as i32;
        }
        delays
    }
}
