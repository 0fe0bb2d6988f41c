// Sends an empty request to every RPC in some .proto files, and prints each one's status as JSON.
//
//   node statuses.js HOST:PORT FILE.proto...
import grpc from "@grpc/grpc-js";

import { bearer, credentials, load } from "./connect.js";

const [address, ...protoPaths] = process.argv.slice(2);
const metadata = bearer(process.env.GRAPHEXP_TOKEN);

function* servicesIn(definitions) {
  for (const member of Object.values(definitions)) {
    if (member.service) yield member;
    else if (!member.format) yield* servicesIn(member); // A package, not a message or an enum.
  }
}

function statusOf(client, name, { requestStream, responseStream }) {
  return new Promise((resolve) => {
    const settle = (error) => resolve(grpc.status[error?.code ?? grpc.status.OK]);
    if (!responseStream) return client[name]({}, metadata, settle);
    const stream = requestStream ? client[name](metadata) : client[name]({}, metadata);
    if (requestStream) stream.end({});
    stream.on("error", settle).on("status", settle);
    stream.once("data", () => {
      settle(); // Some streams have no end.
      stream.cancel();
    });
  });
}

const statuses = {};
for (const Service of servicesIn(load(protoPaths))) {
  const client = new Service(address, credentials(process.env.GRAPHEXP_CA));
  for (const [name, method] of Object.entries(Service.service)) {
    statuses[name] = await statusOf(client, name, method);
  }
  client.close();
}
console.log(JSON.stringify(statuses));
