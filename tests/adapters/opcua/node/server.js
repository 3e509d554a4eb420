// node server.js PORT FOLDER. FOLDER holds server.pem and server.key.pem, and client.der and user.der to trust.
const fs = require("fs");
const path = require("path");
const ua = require("node-opcua");

const [port, folder] = process.argv.slice(2);

async function trusting(name) {
  const store = new ua.OPCUACertificateManager({
    rootFolder: path.join(folder, `${name}-store`),
    automaticallyAcceptUnknownCertificate: false,
  });
  await store.initialize();
  await store.trustCertificate(fs.readFileSync(path.join(folder, `${name}.der`)));
  return store;
}

async function main() {
  const server = new ua.OPCUAServer({
    port: Number(port),
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    registerServerMethod: ua.RegisterServerMethod.HIDDEN,
    serverInfo: { applicationUri: "urn:server" },
    certificateFile: path.join(folder, "server.pem"),
    privateKeyFile: path.join(folder, "server.key.pem"),
    serverCertificateManager: await trusting("client"),
    userCertificateManager: await trusting("user"),
    securityPolicies: ["None", "Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"].map(
      (name) => ua.SecurityPolicy[name],
    ),
    userManager: { isValidUser: (name, password) => name === "works" && password === "pässword" },
    serverCapabilities: { operationLimits: { maxNodesPerRead: 5, maxNodesPerWrite: 2 } },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const tags = space.registerNamespace("urn:plc");
  const add = (name, dataType, value, accessLevel) =>
    tags
      .addVariable({
        organizedBy: space.rootFolder.objects,
        nodeId: `s=${name}`,
        browseName: name,
        dataType,
        accessLevel,
        userAccessLevel: accessLevel,
      })
      .setValueFromSource({ dataType, value }, name === "Level11" ? ua.StatusCodes.BadSensorFailure : ua.StatusCodes.Good);
  for (let k = 0; k < 12; k++) add(`Level${k}`, "Float", k / 2, "CurrentRead");
  add("Time", "DateTime", new Date("2030-01-01T00:00:00Z"), "CurrentRead");
  add("Locked", "Boolean", false, "CurrentRead");
  add("Run", "Boolean", false, "CurrentRead | CurrentWrite");
  add("Speed", "Float", 0, "CurrentRead | CurrentWrite");
  add("Beat", "Int32", 2 ** 31 - 1, "CurrentRead | CurrentWrite");
  await server.start();
  console.log("listening");
  process.stdin.on("end", () => process.exit()).resume();
}

main();
