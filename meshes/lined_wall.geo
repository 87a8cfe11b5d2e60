// A steel wall with a lining of tungsten, in metres. The two share their nodes.
SetFactory("OpenCASCADE");
DefineConstant[ size = 1e-4 ];
Rectangle(1) = {0, 0, 0, 1e-3, 4e-3};
Rectangle(2) = {1e-3, 0, 0, 2e-3, 4e-3};
BooleanFragments{ Surface{1, 2}; Delete; }{}
Physical Surface("tungsten", 1) = {1};
Physical Surface("steel", 2) = {2};
Physical Curve("gas", 3) = Curve In BoundingBox{-1e-5, -1, -1, 1e-5, 1, 1};
Physical Curve("vacuum", 4) = Curve In BoundingBox{2.99e-3, -1, -1, 1, 1, 1};
MeshSize{ PointsOf{ Surface{:}; } } = size;
