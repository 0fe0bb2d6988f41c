// Calls every RPC of a service that runs with --live, and prints what each gave as a line of JSON.
//
//   npm install
//   node example.js PATH/TO/audit.proto HOST:PORT REVIEW_ID...
//
// GRAPHEXP_TOKEN holds a token with all rights, and GRAPHEXP_CA an authority's file for TLS.
import { randomUUID } from "node:crypto";

import { bearer, credentials, load, unary } from "./connect.js";

const [protoPath, address, ...ids] = process.argv.slice(2);
if (ids.length === 0) {
  console.error("Usage: node example.js PATH/TO/audit.proto HOST:PORT REVIEW_ID...");
  process.exit(2);
}

const { AuditService } = load(protoPath).graphexp.v1;
const client = new AuditService(address, credentials(process.env.GRAPHEXP_CA));
const metadata = bearer(process.env.GRAPHEXP_TOKEN);
const call = (method, request) => unary(client, method, request, metadata);
const show = (rpc, result) => console.log(JSON.stringify({ rpc, result }));

async function explain() {
  const { snapshot } = await call("GetSnapshot", {});
  show("GetSnapshot", snapshot);

  const { explanation } = await call("Explain", { target_id: ids[0], options: { size: 4 } });
  show("Explain", explanation);

  // Answers come in any order, and one item can fail alone: see explanation.error.
  const items = ids.map((id) => ({ correlation_id: id, target_id: id }));
  const fresh_review = { reviewer_id: "new account", product_id: "new product", prior: 0.8 };
  items.push({ correlation_id: "just posted", fresh_review });
  const stream = client.ExplainStream(metadata);
  stream.end({ items });
  for await (const { results } of stream) {
    for (const result of results) show("ExplainStream", result);
  }
}

async function submit(options) {
  // Repeating a call with the same key can never queue a second audit.
  const { audit } = await call("SubmitAudit", { options, idempotency_key: randomUUID() });
  show("SubmitAudit", audit);
  return audit;
}

async function auditAll() {
  let audit = await submit({ top: 0.1 });
  const { audit_id } = audit;

  // Rows come while the audit runs. After a broken stream, call again with the last cursor.
  for await (const { rows, cursor } of client.StreamAuditResults({ audit_id }, metadata)) {
    const flagged = rows.filter((row) => row.flagged).length;
    show("StreamAuditResults", { rows: rows.length, flagged, cursor });
  }

  do {
    ({ audit } = await call("GetAudit", { audit_id, wait_seconds: 30 }));
  } while (["AUDIT_STATE_QUEUED", "AUDIT_STATE_RUNNING"].includes(audit.state));
  const { confusion, findings } = audit.report ?? {};
  show("GetAudit", { state: audit.state, error: audit.error, confusion, findings });
}

async function changeOurMind() {
  const { audit_id } = await submit({ search: { method: "METHOD_EXACT", size: 8 } });
  show("CancelAudit", (await call("CancelAudit", { audit_id })).audit);
  show("ListAudits", (await call("ListAudits", { page_size: 2 })).audits);
  show("DeleteAudit", await call("DeleteAudit", { audit_id }));
}

async function ingestAndWatch() {
  const review = { review_id: randomUUID(), reviewer_id: "newcomer", product_id: "new", prior: 0.99 };
  const { review_id } = review;
  const { receipt } = await call("Ingest", { events: [{ review }, { removal: { review_id: "?" } }] });
  show("Ingest", receipt);

  // With the receipt's position, the answer is sure to reflect the review.
  const request = { target_id: review_id, min_position: receipt.position };
  show("Explain", (await call("Explain", request)).explanation);

  show("DescribeReviews", await call("DescribeReviews", { review_ids: [review_id] }));

  // Screen does both in one call. It too is safe to repeat.
  show("Screen", (await call("Screen", { review })).explanation);

  // Each message gets a receipt. Sending an event again changes nothing.
  const stream = client.IngestStream(metadata);
  stream.end({ events: [{ review }, { label: { review_id, spam: true } }] });
  for await (const { receipt } of stream) show("IngestStream", receipt);

  // Before sending rows whose ids were derived, ask which the graph has under other ids.
  show("FindTwins", await call("FindTwins", { reviews: [review] }));

  // To resume after a change, pass its position as `after`, and its `remaining`.
  const watch = client.WatchVerdicts({ after: receipt.position - 1 }, metadata);
  for await (const { changes } of watch) {
    for (const change of changes) show("WatchVerdicts", change);
    if (changes.length > 0) break;
  }
  watch.cancel();

  show("ListCampaigns", await call("ListCampaigns", { top: 3, min_position: receipt.position }));
  show("GetAppeal", (await call("GetAppeal", { review_id: review.review_id })).appeal.for_author);

  // This cannot be undone. It answers once it is done, so give it a long deadline, or none.
  show("Erase", (await call("Erase", { reviewer_ids: [review.reviewer_id] })).receipt);
}

async function tryAnotherDetector() {
  const alike = (share) => [
    [share, 1 - share],
    [1 - share, share],
  ];
  const detector_json = JSON.stringify({
    format: "graphexp-detector",
    version: 2,
    name: "milder",
    potentials: { reviewer: alike(0.9), product: alike(0.6) },
    thresholds: [{ min_reviewer_degree: 1, threshold: 0.1 }],
  });
  const { shadow } = await call("AddShadow", { detector_json });
  show("AddShadow", shadow);
  show("ListDetectors", (await call("ListDetectors", {})).detectors);
  show("PromoteShadow", (await call("PromoteShadow", { name: shadow.name })).switch);
  show("RollBack", (await call("RollBack", {})).switch);
  show("DropShadow", await call("DropShadow", { name: shadow.name }));
}

try {
  await explain();
  await auditAll();
  await changeOurMind();
  await ingestAndWatch();
  await tryAnotherDetector();
} catch (error) {
  console.error(error.message); // The status, then the cause and the remedy.
  process.exitCode = 1;
} finally {
  client.close();
}
