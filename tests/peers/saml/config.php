<?php
$folder = getenv('IDP_FOLDER');
$config = [
    'baseurlpath' => 'http://localhost:' . getenv('IDP_PORT') . '/',
    'certdir' => "$folder/",
    'tempdir' => $folder,
    'loggingdir' => "$folder/",
    'logging.handler' => 'errorlog',
    'timezone' => 'UTC',
    'secretsalt' => 'only for tests',
    'auth.adminpassword' => 'only for tests',
    'admin.checkforupdates' => false,
    'showerrors' => true,
    'enable.saml20-idp' => true,
    'module.enable' => ['exampleauth' => true, 'core' => true, 'saml' => true],
    'store.type' => 'phpsession',
    'session.cookie.secure' => false,
    'metadatadir' => __DIR__ . '/metadata',
    'metadata.sources' => [['type' => 'flatfile']],
];
// The gateway is known by the metadata that it publishes, as it would be to an administrator.
if (file_exists("$folder/sp.xml")) {
    $config['metadata.sources'][] = ['type' => 'xml', 'file' => "$folder/sp.xml"];
}
