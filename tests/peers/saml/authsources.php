<?php
$config = [
    'people' => [
        'exampleauth:UserPass',
        'grace:secret' => ['uid' => ['grace'], 'mail' => ['grace@example.com'], 'isMemberOf' => ['ops', 'noc']],
    ],
];
