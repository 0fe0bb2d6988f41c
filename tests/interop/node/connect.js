// Makes clients from .proto files at run time; nothing is generated.
import { readFileSync } from "node:fs";

import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

/** The packages that a .proto file defines, with its own field names and zero values filled in. */
export function load(protoPath) {
  const options = { keepCase: true, defaults: true, enums: String, longs: Number };
  return grpc.loadPackageDefinition(protoLoader.loadSync(protoPath, options));
}

/** TLS if given an authority's certificate file, else plain text. */
export function credentials(caPath) {
  return caPath
    ? grpc.credentials.createSsl(readFileSync(caPath))
    : grpc.credentials.createInsecure();
}

/** The metadata to pass with each call. */
export function bearer(token) {
  const metadata = new grpc.Metadata();
  if (token) metadata.set("authorization", `Bearer ${token}`);
  return metadata;
}

/** Calls a unary RPC, and resolves to its response. */
export function unary(client, method, request, metadata) {
  const deadline = Date.now() + 60_000;
  return new Promise((resolve, reject) => {
    client[method](request, metadata, { deadline }, (error, response) =>
      error ? reject(error) : resolve(response),
    );
  });
}
