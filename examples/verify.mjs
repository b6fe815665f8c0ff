// Checks the digests and signatures of an agreement of format 3, or of an invoice of format 2, in
// Node and with no library:  node verify.mjs FOLDER
//
// It follows docs/reference/protocol.md and shares no code with cachepact. It shows who signed these files,
// and that a bill keeps to its cap. `cachepact verify` also checks all the clauses and the sums.

import { createHash, createPublicKey, verify } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";

const ID_COLUMNS = { policy: 2, discounted: 2, audience: 2, catalogue: 1 };

/** RFC 8785 is JavaScript's own JSON, with the keys in JavaScript's own order. */
export function canonical(value) {
  if (Array.isArray(value)) return `[${value.map(canonical).join(",")}]`;
  if (value === null || typeof value !== "object") return JSON.stringify(value);
  const members = Object.keys(value).sort().map((k) => `${canonical(k)}:${canonical(value[k])}`);
  return `{${members.join(",")}}`;
}

export function digest(label, ...fields) {
  const hash = createHash("sha256");
  for (const field of [`cachepact ${label} 1`, ...fields].map((f) => Buffer.from(f))) {
    const length = Buffer.alloc(8);
    length.writeBigUInt64LE(BigInt(field.length));
    hash.update(length).update(field);
  }
  return hash.digest("hex");
}

export function tableDigest(name, csv) {
  const rows = [[]];
  for (const [, quoted, plain, end] of csv.matchAll(/(?:"((?:[^"]|"")*)"|([^,\r\n]*))(,|\r?\n)/g)) {
    rows.at(-1).push(plain ?? quoted.replaceAll('""', '"'));
    if (end !== ",") rows.push([]);
  }
  const [header, ...body] = rows.filter((row) => row.length);
  const order = (a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b));
  body.sort((a, b) => order(a[0], b[0]) || order(a[1], b[1]));
  const columns = header.map((_, at) => {
    if (at < ID_COLUMNS[name]) return canonical(body.map((row) => row[at]));
    const numbers = Buffer.alloc(8 * body.length);
    body.forEach((row, n) => numbers.writeDoubleLE(Number(row[at]), 8 * n));
    return numbers;
  });
  return digest(name, ...columns);
}

function require(holds, fault) {
  if (!holds) throw new Error(fault);
}

function checkSignature(party, key, message, signature) {
  const x = Buffer.from(key.replace("ed25519:", ""), "hex").toString("base64url");
  const publicKey = createPublicKey({ key: { kty: "OKP", crv: "Ed25519", x }, format: "jwk" });
  const isValid = verify(null, Buffer.from(message), publicKey, Buffer.from(signature, "hex"));
  require(isValid, `the signature of ${party} is not valid`);
}

/** Returns the digest that names the agreement. */
export function checkAgreement({ signers, parts, signatures, ...shared }) {
  require(shared.format === 3, "only format 3 uses RFC 8785");
  const statement = digest("statement", canonical(shared));
  const keys = signers ?? (parts.cp ?? Object.values(parts)[0]).parties;
  for (const [party, key] of Object.entries(keys)) {
    const { transcript, seal, value } = signatures[party];
    checkSignature(party, key, digest("signature", statement, party, transcript, seal), value);
    require(shared.seals.includes(seal), `the seal of ${party} is not in the agreement`);
  }
  for (const [party, part] of Object.entries(parts)) {
    const isSigned = party in keys && digest("part", party, canonical(part)) === signatures[party].seal;
    require(isSigned, `the part of ${party} is not the one that it signed`);
    const [own, cps] = [part.terms[party], parts.cp?.terms[party]];
    require(!own || !cps || canonical(own) === canonical(cps), `the terms of ${party} differ`);
  }
  return statement;
}

/** Checks that the bill has the agreed tiers and rebate cap, and keeps to the cap. */
function checkCeilings(bill, { tiers = [], rebate_cap: cap = null }) {
  require(canonical(bill.tiers ?? []) === canonical(tiers), "the tiers are not the agreed ones");
  const stated = bill.rebate_cap ?? null;
  require((stated && Number(stated)) === cap, "the rebate cap is not the agreed one");
  if (cap === null) return;
  const millionths = (amount) => {
    const [whole, decimals = ""] = amount.split(".");
    return BigInt(whole + decimals.padEnd(6, "0").slice(0, 6));
  };
  const paid = millionths(bill.earlier_rebate) + millionths(bill.rebate);
  require(paid <= millionths(stated), "the rebates are above the cap");
}

/** Returns the digest that names the invoice. */
export function checkInvoice({ format, bill, signatures, agreement }) {
  require(format === 2, "only format 2 uses RFC 8785");
  require(checkAgreement(agreement) === bill.agreement, "the bill is for another agreement");
  require(Object.keys(signatures).length, "nobody has signed the invoice");
  checkCeilings(bill, agreement.parts[bill.cdn].terms[bill.cdn]);
  const name = digest("bill", canonical(bill));
  for (const [party, value] of Object.entries(signatures)) {
    const key = agreement.parts[bill.cdn].parties[party];
    checkSignature(party, key, digest("bill signature", name, party), value);
  }
  return name;
}

function checkFolder(folder) {
  const read = (name) => readFileSync(join(folder, name));
  if (existsSync(join(folder, "statement.json"))) {
    const invoice = JSON.parse(read("statement.json"));
    for (const [name, signed] of Object.entries(invoice.bill.tables)) {
      require(createHash("sha256").update(read(name)).digest("hex") === signed, `${name} differs`);
    }
    return checkInvoice(invoice);
  }
  const agreement = JSON.parse(read("agreement.json"));
  const own = agreement.parts.cp ?? Object.values(agreement.parts)[0];
  for (const [name, signed] of Object.entries(own ? { policy: own.policy, ...own.tables } : {})) {
    require(tableDigest(name, read(`${name}.csv`).toString()) === signed, `${name}.csv differs`);
  }
  return checkAgreement(agreement);
}

if (process.argv[1] && import.meta.url === pathToFileURL(process.argv[1]).href) {
  console.log(checkFolder(process.argv[2]));
}
