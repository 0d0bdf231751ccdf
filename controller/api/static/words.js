// What the page's terms, planners and states mean.

export const TERMS = {
  cache: "A cache is a server at one of the provider’s sites, which stores video near viewers.",
  origin: "The origin is the video’s source, outside the provider’s network. Its bytes cost the most.",
  planner: "A planner decides what each site stores, where it gets the rest, and over which paths.",
  fill: "Fill is what caches fetch from the origin to follow a new plan, before any viewer asks.",
  peer: "A peer is another site’s cache. Its bytes stay inside the provider’s network.",
  transcoding: "To transcode is to make a lower bitrate from a higher one, which saves storing it.",
  controller: "The controller runs the planner, tells caches and switches, and plans again after a fault.",
  group: "A select group is an OpenFlow rule that spreads connections over paths by their weights.",
};

export const SOURCES = {
  local: { letter: "S", name: "this site" },
  peer: { letter: "P", name: "a peer" },
  transcoded: { letter: "T", name: "transcoded" },
  origin: { letter: "O", name: "the origin" },
};

export const MAIN_PLANNERS = ["joint", "cad", "rcdn", "hashed"];

export const PLANNERS = {
  joint: "Pools all sites’ storage, and keeps the segments that are worth most. The default.",
  cad: "Each site stores its own favourites in advance, and transcodes lower bitrates.",
  rcdn: "Each site keeps what its viewers last watched, and asks its nearest peer for the rest.",
  hashed: "Every segment has one home site, chosen by a hash. Most video crosses the network.",
  lru: "Each site keeps what its viewers last watched, and asks only the origin.",
  "path-lru": "Every cache on the way from the origin keeps what passes through it.",
  origin: "Stores nothing, and so shows the network without caches.",
  "tenant-ilp": "Places copies by an integer program, within each provider’s lease.",
  greedy: "Adds the most profitable copy until the sites are full.",
  holistic: "Sites take turns to swap copies while that raises the network’s profit.",
  myopic: "Sites take turns to swap copies, each with a view of only part of the network.",
  vcache: "Keeps a copy for a set time wherever it saves more than it costs.",
};

export const PHASES = {
  standby: "a standby, which waits for the leader to fail",
  idle: "waiting to plan",
  planning: "making a new plan",
  preparing: "caches fill for the next plan",
  waiting: "waiting for the switches",
  installing: "changing the paths",
  filling: "caches fill",
  releasing: "dropping old copies",
  ready: "in force",
  failed: "the last rollout failed",
};

export const CAUSES = {
  fill: "Fill: copies that a plan fetches ahead",
  planned: "The plan leaves these videos to the origin",
  unheld: "No cache that the site may ask had the segment",
  fallback: "A peer or a transcoder failed",
  master: "A higher bitrate was needed to transcode from",
  live: "Live channels, each of which enters once",
  uncacheable: "A copy had expired, or may not be shared",
};
