//! LCD (Laoutaris, Che and Stavrakakis, "The LCD interconnection of LRU caches and its analysis"): cache a
//! response one link after where it was found. So each request moves a copy a step toward its asker.

use eddy_protocol::Selection;

use super::{Admission, Passing};
use crate::core::context::Context;
use crate::core::overlay::Overlay;

pub struct LeaveCopyDown;

impl Admission for LeaveCopyDown {
    fn select_responses(
        &mut self,
        passing: Passing<'_>,
        _: &mut Context,
        _: &mut Overlay,
    ) -> Selection {
        passing.all_if(passing.hops == 1)
    }
}
