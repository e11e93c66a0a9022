//! What is to be stored, as `pkg/src/content.ts` hands it over.

use std::rc::Rc;

use async_trait::async_trait;
use js_sys::{Promise, Uint8Array};
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::JsFuture;

use super::describe;
use crate::{
    Result,
    cloud::{Content, FolderEntry, Rereadable, Source, Stream},
    error::error,
    host::Plaintext,
};

#[wasm_bindgen]
extern "C" {
    /// One track. Without a size, it can be opened only once.
    pub type TrackInput;
    #[wasm_bindgen(method, getter)]
    fn name(this: &TrackInput) -> String;
    #[wasm_bindgen(method, getter, js_name = type)]
    fn media_type(this: &TrackInput) -> String;
    #[wasm_bindgen(method, getter, js_name = size)]
    fn known_size(this: &TrackInput) -> Option<f64>;
    #[wasm_bindgen(method, js_name = open)]
    fn open_pieces(this: &TrackInput, piece_size: u32) -> Pieces;

    type Pieces;
    #[wasm_bindgen(method)]
    fn next(this: &Pieces) -> Promise;
    #[wasm_bindgen(method)]
    fn close(this: &Pieces);
}

struct OpenInput(Pieces);

#[async_trait(?Send)]
impl Stream for OpenInput {
    async fn next(&self) -> Result<Option<Plaintext>> {
        let read = JsFuture::from(self.0.next()).await;
        let piece = read.map_err(|thrown| error!(Invalid, "cannot read the data: {}", describe(&thrown)))?;
        Ok((!piece.is_undefined()).then(|| Plaintext(piece.unchecked_into::<Uint8Array>())))
    }
}

impl Drop for OpenInput {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Rereadable for TrackInput {
    fn size(&self) -> u64 {
        self.known_size().unwrap_or(0.0) as u64
    }

    fn open(&self, chunk_size: u32) -> Rc<dyn Stream> {
        Rc::new(OpenInput(self.open_pieces(chunk_size)))
    }
}

fn source(input: TrackInput) -> Source {
    if input.known_size().is_some() { Source::Rereadable(Rc::new(input)) } else { Source::Stream(input.open(0)) }
}

/// In a folder, the inputs' names are paths.
pub fn content(inputs: Vec<TrackInput>, is_folder: bool) -> Content {
    let inputs = inputs.into_iter();
    if is_folder {
        Content::Folder(
            inputs
                .map(|input| FolderEntry { path: input.name(), media_type: input.media_type(), source: source(input) })
                .collect(),
        )
    } else {
        Content::Tracks(inputs.map(|input| (input.name(), source(input))).collect())
    }
}
