//! Having a Drop of one's choice hold a file's ciphertext.

use futures_util::{StreamExt, stream};

use crate::{
    Result,
    cloud::{
        connection::{Priority, RoutedRequest, Transfer},
        file::{OpenFile, Sent},
        paying::Payments,
        reading::{ChunkFetcher, bill_for, seeking::extent_of, window_chunks},
    },
    format::record::Invitation,
    host::flow::run_all,
    protocol::cloud::{ChunkRef, Request},
};

/// Has the Jet copy every block that the keys in hand open to a Drop that asked for this file.
pub async fn reshare(
    payments: &Payments,
    fetcher: &ChunkFetcher,
    file: &OpenFile,
    invitation: Invitation,
) -> Result<Sent> {
    let chunks = file
        .scopes
        .all()
        .iter()
        .flat_map(|scope| (scope.start..scope.end).map(|chunk| (file.chunk_ref(scope.track, chunk), scope.end)));
    let copy = async |(chunk, end): (ChunkRef, u32)| {
        let (bill, transfer) = (
            bill_for(file, chunk.track, chunk.chunk..end),
            Transfer { priority: Priority::READ_AHEAD, ..Transfer::default() },
        );
        payments
            .buy(&RoutedRequest { transfer, ..file.request(Request::Reshare(chunk, invitation)) }, bill)
            .await
            .map(drop)
    };
    run_all(stream::iter(chunks).map(copy), window_chunks(file.meta.chunk_size)).await?;

    let mut taken = Sent::default();
    for track in file.content_tracks() {
        for scope in file.scopes.of_track(track.position) {
            let bytes = extent_of(fetcher, file, track, scope.start..scope.end).await?.0;
            taken.chunks += u64::from(scope.end - scope.start);
            taken.bytes += bytes.end - bytes.start;
        }
    }
    Ok(taken)
}
