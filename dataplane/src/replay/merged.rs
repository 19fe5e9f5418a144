//! The frames of several captures in the order of a replay, for a caller that runs them itself.

use std::ops::ControlFlow;

use super::Options;
use super::feed::{Chunk, Feed};
use crate::Ingress;
use crate::capture::{Capture, CaptureError, Warning};

/// Goes through the captures once, merged by timestamp, until `visit` breaks. It is given each frame with the
/// index of its capture and its original length. The result is what the captures held and this left out.
/// A frame of more than `max_frame` bytes is an error.
pub fn for_each_frame(
    captures: &mut [Capture],
    max_frame: usize,
    mut visit: impl FnMut(usize, &[u8], u32) -> ControlFlow<()>,
) -> Result<Vec<Warning>, CaptureError> {
    let options = Options::default();
    let readers = captures
        .iter_mut()
        .zip(0..)
        .map(|(capture, index)| Ok((capture.reader(max_frame, &options.stop)?, Ingress(index))));
    let mut feed = Feed::new(readers.collect::<Result<_, CaptureError>>()?, options.repeat, false);
    let mut chunk = Chunk::new();
    loop {
        // The frames before a damaged record come first, and may be all that is wanted.
        let filled = feed.fill(&mut chunk);
        let flow = chunk.with_inputs(|inputs| {
            inputs.iter().try_for_each(|input| visit(input.at.0 as usize, input.frame, input.original_length))
        });
        if flow.is_break() || filled.map(|()| chunk.is_empty())? {
            return Ok(feed.warnings());
        }
    }
}
