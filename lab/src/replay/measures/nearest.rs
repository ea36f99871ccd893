//! The nearest broker that answered with each item. A client gets the copy that is fastest, which
//! may have come further than one that was dropped, and only the wires show that.

use eddy_client::{ItemId, Source};
use eddy_protocol::RequestId;
use eddy_protocol::frame::Request;
use foldhash::HashMap;

/// A request on its way down the tree.
struct Search {
    asker: usize,
    open_branches: usize,
    depths: HashMap<usize, u16>,
    /// For each item, the fewest hops to a broker that gave it, and those of the copy that came.
    items: HashMap<ItemId, (u16, Option<u16>)>,
}

#[derive(Default)]
pub(super) struct Nearest {
    searches: HashMap<RequestId, Search>,
    detours: u64,
}

impl Nearest {
    pub fn note(&mut self, from: usize, to: usize, request: &Request) {
        match request {
            Request::Forward { id, query, .. } if !query.fills && !query.first => {
                let search = self.searches.entry(*id).or_insert_with(|| Search {
                    asker: from,
                    open_branches: 0,
                    depths: HashMap::from_iter([(from, 0)]),
                    items: HashMap::default(),
                });
                search.open_branches += usize::from(from == search.asker);
                let depth = search.depths.get(&from).map_or(1, |depth| depth.saturating_add(1));
                search.depths.entry(to).or_insert(depth);
            }
            Request::Respond(id, responses) if responses.source != Source::Journal => {
                let Some(search) = self.searches.get_mut(id) else { return };
                let hops = search.depths.get(&to).unwrap_or(&0).saturating_add(responses.hops);
                for (item, _) in responses.items.iter() {
                    let (fewest, came) = search.items.entry(item.id).or_insert((hops, None));
                    *fewest = hops.min(*fewest);
                    *came = came.or((to == search.asker).then_some(hops));
                }
            }
            Request::End(id, _) => {
                let Some(search) = self.searches.get_mut(id).filter(|search| search.asker == to)
                else {
                    return;
                };
                search.open_branches -= 1;
                if search.open_branches == 0 {
                    self.detours += self.searches.remove(id).map_or(0, Search::detours);
                }
            }
            _ => {}
        }
    }

    /// How many more hops the copies that came had made than the nearest ones, added up.
    pub fn finish(&mut self) -> u64 {
        self.detours + self.searches.drain().map(|(_, search)| search.detours()).sum::<u64>()
    }
}

impl Search {
    fn detours(self) -> u64 {
        self.items.into_values().filter_map(|(fewest, came)| Some(u64::from(came? - fewest))).sum()
    }
}
